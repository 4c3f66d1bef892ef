//! A flag for each of `raft_core::Config`'s settings, parsed by `Config` itself.

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use raft_core::Config;
use serde_json::{Map, Value};

const LEASE_READS: &str = "lease_reads";
/// The key in `Config`, the kind of value, and the help.
const SETTINGS: [(&str, &str, &str); 16] = [
    ("election_timeout", "TIME", "The least silence from a leader before an election"),
    ("heartbeat", "TIME", "How often a leader calls [default: a fifth of the election timeout]"),
    ("request_timeout", "TIME", "How long a write or read may take"),
    ("change_timeout", "TIME", "How long a membership change may take"),
    ("max_command_size", "SIZE", "The largest write, its key included"),
    ("max_queue_size", "SIZE", "How much may be under way before requests are refused"),
    ("max_batch_size", "SIZE", "The size at which a batch of writes is cut"),
    ("replication_window", "SIZE", "How much a leader sends a follower ahead of its answers"),
    ("log_cache_size", "SIZE", "How much of the log's tail stays in memory"),
    ("snapshot_log_size", "SIZE", "The least growth of the log between snapshots"),
    ("snapshot_rate_limit", "SIZE", "How much of a snapshot to send a second [default: no limit]"),
    ("max_clock_drift", "FRACTION", "How far clock speeds may differ; only leases rely on it"),
    ("session_timeout", "TIME", "How long an idle client session lives"),
    ("max_sessions", "N", "How many client sessions may be open"),
    ("session_cache_size", "SIZE", "How much all client sessions keep of their answers"),
    ("event_history_size", "SIZE", "How much of the latest changes is kept for watchers"),
];

#[derive(Debug)]
pub struct Tuning(pub Config);

fn written(config: &Config) -> Value {
    serde_json::to_value(config).expect("a config is plain data")
}

fn parse(key: &str, text: &str) -> Result<Value, serde_json::Error> {
    let value = text.trim().parse().map_or_else(|_| text.into(), Value::Number);
    serde_json::from_value::<Config>(serde_json::json!({key: value})).map(|_| value)
}

impl Args for Tuning {
    fn augment_args(command: Command) -> Command {
        let defaults = written(&Config::default());
        let flag = |key: &'static str| Arg::new(key).long(key.replace('_', "-"));
        let flags = SETTINGS.map(|(key, kind, help)| {
            let help = match (&defaults[key], defaults[key].as_u64()) {
                (Value::Null, _) => help.to_owned(),
                (_, Some(size)) if kind == "SIZE" => format!("{help} [default: {}MiB]", size >> 20),
                (value, _) => format!("{help} [default: {}]", value.to_string().trim_matches('"')),
            };
            flag(key).value_name(kind).help(help).value_parser(move |text: &str| parse(key, text))
        });
        let leases = flag(LEASE_READS)
            .action(ArgAction::SetTrue)
            .help("Serve consistency=lease from the leader's lease, with no quorum round");
        command.next_help_heading("Tuning").arg(leases).args(flags)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Tuning {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |key: &str| Some((key.to_owned(), matches.get_one::<Value>(key)?.clone()));
        let values: Map<_, _> = SETTINGS.iter().filter_map(|(key, ..)| given(key)).collect();
        let config: Config = serde_json::from_value(values.into()).expect("each has been parsed");
        Ok(Self(config.lease_reads(matches.get_one(LEASE_READS) == Some(&true))))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|tuning| *self = tuning)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::time::Duration;

    use super::*;

    #[test]
    fn every_setting_of_the_node_has_a_flag() {
        let all = written(&Config::default().heartbeat(Duration::ZERO).snapshot_rate_limit(0));
        let keys: BTreeSet<_> = all.as_object().unwrap().keys().map(String::as_str).collect();
        assert_eq!(keys, SETTINGS.iter().map(|(key, ..)| *key).chain([LEASE_READS]).collect());
    }
}
