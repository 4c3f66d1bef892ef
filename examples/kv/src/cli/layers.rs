//! A flag beats a `RAFT_KV_*` variable, which beats the `--config` file.
//!
//! The lower two are turned into flags, so that each setting is defined and parsed in one way.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::error::ContextKind;
use clap::parser::ValueSource;
use clap::{Arg, Command};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

use super::failure::Failure;
use super::stderr;

const MAX_FILE_SIZE: u64 = 1 << 20;
const VARIABLE_PREFIX: &str = "RAFT_KV_";
/// With the flags of `serve`, these are the settings. Any other flag, such as `--yes`, says
/// something about one run, and a variable left lying around must not supply it.
const OTHER_SETTINGS: [&str; 3] = ["config", "cluster", "timeout"];

struct Setting {
    value: OsString,
    /// Where it was written, for messages.
    origin: String,
}

/// By the name of the flag.
type Settings = BTreeMap<String, Setting>;

/// Adds to a command line the settings that it leaves open.
pub fn complete(
    cli: Command,
    mut args: Vec<OsString>,
    variables: impl Iterator<Item = (OsString, OsString)>,
) -> Result<Vec<OsString>, Failure> {
    let cli = cli.mut_subcommands(|command| command.mut_args(|arg| arg.required(false)));
    // The real parse reports what is wrong, with the real usage.
    let Ok(matches) = cli.clone().try_get_matches_from(&args) else { return Ok(args) };
    let Some((name, matches)) = matches.subcommand() else { return Ok(args) };
    let command = cli.find_subcommand(name).expect("it has just been matched");
    let serve = cli.find_subcommand("serve").expect("there is such a command");
    let known: Vec<_> = flags(serve).map(|(flag, _)| flag).chain(OTHER_SETTINGS).collect();

    let mut settings = from_variables(variables, &known);
    let named_by_variable = settings.remove("config").map(|file| PathBuf::from(file.value));
    if let Some(file) = matches.get_one::<PathBuf>("config").cloned().or(named_by_variable) {
        for (flag, setting) in from_file(&file, &known)? {
            settings.entry(flag).or_insert(setting);
        }
    }

    // Right after the command's name, and so before any `--`.
    let names_it = |pair: &[OsString]| pair[1] == name && pair[0] != "--config";
    let place = 2 + args.windows(2).position(names_it).expect("it has just been matched");
    for (flag, arg) in flags(command) {
        let typed = matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine);
        let Some(Setting { value, origin }) = settings.get(flag).filter(|_| !typed) else {
            continue;
        };
        let mut word = OsString::from(format!("--{flag}="));
        word.push(value);
        if let Err(error) = command.clone().try_get_matches_from([name.as_ref(), &*word]) {
            return Err(Failure::usage(format!("{origin} is {value:?}: {}", complaint(&error))));
        }
        args.insert(place, word);
    }
    Ok(args)
}

fn flags(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg)))
}

fn complaint(error: &clap::Error) -> String {
    match (std::error::Error::source(error), error.get(ContextKind::ValidValue)) {
        (Some(cause), _) => cause.to_string(),
        (None, Some(choices)) if !choices.to_string().is_empty() => {
            format!("choose from {choices}")
        }
        _ => error.kind().to_string(),
    }
}

fn flag_for(name: &str) -> String {
    name.to_ascii_lowercase().replace('_', "-")
}

fn nearest<'a>(flag: &str, known: &[&'a str]) -> Option<&'a str> {
    let distance = |other: &&str| strsim::damerau_levenshtein(flag, other);
    known.iter().copied().min_by_key(distance).filter(|other| distance(other) <= flag.len() / 3)
}

fn from_variables(
    variables: impl Iterator<Item = (OsString, OsString)>,
    known: &[&str],
) -> Settings {
    let mut settings = Settings::new();
    for (name, value) in variables.filter(|(_, value)| !value.is_empty()) {
        let origin = name.to_string_lossy().into_owned();
        let Some(flag) = origin.strip_prefix(VARIABLE_PREFIX).map(flag_for) else { continue };
        if known.contains(&flag.as_str()) {
            // A file of variables with CRLF line ends leaves a CR on each.
            let value = value.to_str().map_or(value.clone(), |text| text.trim().into());
            settings.insert(flag, Setting { value, origin });
        } else if let Some(meant) = nearest(&flag, known) {
            // Others pass in silence: Kubernetes sets many for a service that is named raft-kv.
            let meant = meant.to_ascii_uppercase().replace('-', "_");
            let advice = format!("did you mean {VARIABLE_PREFIX}{meant}?");
            stderr::say(&format!("warning: {origin} is ignored; {advice}"));
        }
    }
    settings
}

fn from_file(path: &Path, known: &[&str]) -> Result<Settings, Failure> {
    let wrong = |what: String| Failure::usage(format!("{}: {}", path.display(), what.trim_end()));
    let text = read_text(path).map_err(|cause| wrong(cause.to_string()))?;
    let table: toml::Table = text.parse().map_err(|cause| wrong(format!("{cause}")))?;
    let mut settings = Settings::new();
    for (key, value) in table {
        let flag = flag_for(&key);
        if value.is_table() {
            return Err(wrong(format!("settings go at the top level; remove the line [{key}]")));
        }
        if flag == "config" || !known.contains(&flag.as_str()) {
            let advice = match nearest(&flag, known).filter(|meant| *meant != "config") {
                Some(meant) => format!("did you mean {meant:?}?"),
                None => "`raft-kv serve --help` lists them".to_owned(),
            };
            return Err(wrong(format!("{key:?} is not a setting; {advice}")));
        }
        let origin = format!("{}: {key}", path.display());
        if settings.insert(flag, Setting { value: as_typed(value).into(), origin }).is_some() {
            return Err(wrong(format!("{key:?} is set twice, in two spellings")));
        }
    }
    Ok(settings)
}

/// Editors on Windows add a byte order mark, and its shell redirects into UTF-16.
fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other("it is over 1 MiB, too large for a file of settings"));
    }
    let unless_marked = match bytes[..] {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    match unless_marked.decode(&bytes) {
        (text, _, false) => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
        (text, ..) => {
            let line = text.lines().take_while(|line| !line.contains('\u{fffd}')).count() + 1;
            Err(io::Error::other(format!("line {line} is not UTF-8 or UTF-16; save it as UTF-8")))
        }
    }
}

/// The value as it would be written after a flag.
fn as_typed(value: toml::Value) -> String {
    match value {
        toml::Value::String(text) => text,
        toml::Value::Array(items) => items.into_iter().map(as_typed).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}
