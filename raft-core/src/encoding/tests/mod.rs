mod generated;
mod nesting;
mod released;
mod reports;
mod values;

use std::fmt::Debug;

use bytes::Bytes;
use serde::Deserialize;

use super::*;

/// The first release's encoder and decoder, which the present ones are held against.
mod first_release {
    use super::*;

    pub fn encode(value: &impl Serialize) -> Vec<u8> {
        let mut bytes = Vec::new();
        let serializer = rmp_serde::Serializer::new(&mut bytes);
        value.serialize(&mut serializer.with_struct_map().with_human_readable()).unwrap();
        bytes
    }

    pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
        deserializer.set_max_depth(129);
        T::deserialize(&mut deserializer).ok()
    }
}

trait Subject: Serialize + DeserializeOwned + PartialEq + Debug + Send + Sync {}
impl<T: Serialize + DeserializeOwned + PartialEq + Debug + Send + Sync> Subject for T {}

fn state_bytes(state: &impl Subject) -> (Vec<u8>, u8) {
    let mut bytes = Vec::new();
    let version = write_state(state, &mut bytes).unwrap().stored_version();
    (bytes, version)
}

/// What decoding as the applier does gives, and the fields that it ignored.
fn as_committed<R>(decode: impl FnOnce() -> R) -> (R, Vec<String>) {
    let mut ignored = Vec::new();
    (committed(decode, |names| ignored = names), ignored)
}

fn difference<T: Subject>(original: &T, restored: &T) -> Option<String> {
    write_state(original, io::sink()).unwrap().difference(restored)
}

/// Passes `value` as a command, a message and a state. Returns the stored version that it needs.
#[track_caller]
fn comes_back<T: Subject>(value: &T) -> u8 {
    let command = encode_command(value).unwrap();
    let (back, version) = proposed(|| decode_command::<T>(&command));
    assert_eq!(&back.unwrap(), value);
    assert_eq!(&decode_message::<T>(&encode_message(value).unwrap()).unwrap(), value);
    assert_eq!(state_bytes(value), (command.to_vec(), version));
    // So small a buffer splits headers and strings.
    let restored = read_state::<T>(io::BufReader::with_capacity(3, &command[..])).unwrap();
    assert_eq!((&restored, difference(value, &restored)), (value, None));
    version
}
