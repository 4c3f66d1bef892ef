//! Lists as people type them.

use std::ffi::OsString;

/// A shell cuts `--cluster a, b` at the space, and this puts the list together again.
pub(super) fn rejoin(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut joined: Vec<OsString> = Vec::new();
    for argument in arguments {
        let is_address =
            argument.to_str().is_some_and(|text| text.contains(':') && !text.starts_with('-'));
        match joined.last_mut() {
            Some(list) if is_address && list.as_encoded_bytes().ends_with(b",") => {
                list.push(argument)
            }
            _ => joined.push(argument),
        }
    }
    joined
}

/// The items of lists that have commas or spaces between them.
pub(super) fn items(lists: &[String]) -> impl Iterator<Item = &str> {
    lists.iter().flat_map(|list| list.split([',', ' '])).filter(|item| !item.is_empty())
}
