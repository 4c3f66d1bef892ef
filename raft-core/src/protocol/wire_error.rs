//! An error inside a frame. Its kind travels by name, so a new kind needs no new wire version.

use serde::de::value::{self, StrDeserializer};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, ErrorKind, NodeId};

type Fields<'a> = (&'a str, &'a str, bool, Option<NodeId>);

pub fn serialize<S: Serializer>(error: &Error, serializer: S) -> Result<S::Ok, S::Error> {
    let fields: Fields =
        (error.kind().as_str(), error.message(), error.is_outcome_unknown(), error.leader());
    fields.serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Error, D::Error> {
    let (kind, message, outcome_unknown, leader) = Fields::deserialize(deserializer)?;
    let kind = ErrorKind::deserialize(StrDeserializer::<value::Error>::new(kind));
    let error = Error::new(kind.unwrap_or(ErrorKind::Internal), message);
    Ok(error.unknown_if(outcome_unknown).with_leader(leader))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::put;

    #[test]
    fn a_kind_from_a_later_release_keeps_its_message_and_outcome() {
        for (name, kind) in [("no_leader", ErrorKind::NoLeader), ("novel", ErrorKind::Internal)] {
            let fields: Fields = (name, "why", true, Some(NodeId::new(3)));
            let bytes = put(Vec::new(), &fields);
            let error = deserialize(&mut postcard::Deserializer::from_bytes(&bytes));
            let expected = Error::new(kind, "why").with_outcome_unknown().with_leader(fields.3);
            assert_eq!(error, Ok(expected));
        }
    }
}
