//! What the first release wrote and read.

use std::net::IpAddr;

use super::*;
use crate::fixtures::Fixture;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Target {
    Host { address: IpAddr },
    Anything(serde_json::Value),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Order {
    Block {
        #[serde(flatten)]
        target: Target,
    },
}

#[test]
fn tagged_untagged_and_flattened_types_round_trip() {
    let host = Target::Host { address: "2001:db8::1".parse().unwrap() };
    let json = Target::Anything(serde_json::json!({"a": [1, -2.5, null, "x"]}));
    for order in [host, json].map(|target| Order::Block { target }) {
        assert_eq!(decode_command::<Order>(&encode_command(&order).unwrap()).unwrap(), order);
    }
}

#[test]
fn the_default_encoding_keeps_its_bytes() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Command {
        Unit,
        Newtype(Option<i64>),
        Tuple(f64, Bytes, char),
        Struct { address: IpAddr, names: Vec<String>, order: Order },
    }
    let address = "192.0.2.1".parse().unwrap();
    let order = Order::Block { target: Target::Host { address } };
    let commands = [
        ("unit", Command::Unit),
        ("newtype", Command::Newtype(Some(-300))),
        ("tuple", Command::Tuple(0.5, "raw".into(), 'é')),
        ("struct", Command::Struct { address, names: vec!["a".into()], order }),
    ];
    let fixture = Fixture::open("v1/values.txt");
    fixture
        .expect(commands.iter().map(|(name, command)| (*name, encode_command(command).unwrap())));
    for (name, command) in commands {
        assert_eq!(decode_command::<Command>(&fixture.bytes(name)).unwrap(), command);
    }
}

#[test]
fn a_new_optional_field_leaves_old_bytes_readable() {
    #[derive(Serialize, Deserialize)]
    struct Old {
        key: u8,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct New {
        ttl: Option<u32>,
        key: u8,
    }
    let bytes = encode_command(&Old { key: 7 }).unwrap();
    assert_eq!(decode_command::<New>(&bytes).unwrap(), New { ttl: None, key: 7 });
}

#[test]
fn other_bytes_after_a_value_still_mean_nothing() {
    for bytes in [&[7, 0][..], &[7, 0xc1], &[7, 0xc1, 0], &[7, 0xc1, 0, 0, 0, 9]] {
        assert_eq!(decode_message::<u8>(bytes).unwrap(), 7);
        assert_eq!(proposed(|| decode_command::<u8>(bytes).unwrap()), (7, 1));
    }
}

#[test]
fn a_field_may_have_widened_or_changed_its_kind_of_sequence() {
    let bytes = encode_command(&(-3i8, u64::MAX, Bytes::from("ab"), "cd".to_owned())).unwrap();
    let wider: (i128, u128, Vec<u8>, Bytes) = decode_command(&bytes).unwrap();
    assert_eq!(wider, (-3, u64::MAX.into(), b"ab".to_vec(), "cd".into()));
}
