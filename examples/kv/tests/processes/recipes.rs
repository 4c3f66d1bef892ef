//! The command lines of the recipes in `deploy/`, on an imitation of their platforms.
//!
//! A container is a process with its own loopback address, which is new at each start. Its volumes
//! are folders, and its name resolves only some time after it has started.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use raft_kv_rig::{Cluster, Node, Port, command, eventually};
use serde::Deserialize;
use serde_json::Value;

use crate::support::*;

fn recipe(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(name)).unwrap()
}

fn documents(name: &str) -> Vec<Value> {
    let read = |document| {
        let mut value = serde_norway::Value::deserialize(document).unwrap();
        value.apply_merge().unwrap();
        serde_json::to_value(value).unwrap()
    };
    serde_norway::Deserializer::from_str(&recipe(name)).map(read).collect()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no text")).to_owned()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

#[derive(Clone, Default)]
struct Container {
    words: Vec<String>,
    variables: BTreeMap<String, String>,
    /// From a path in the container to ours.
    mounts: Vec<(String, PathBuf)>,
}

impl Container {
    fn running(&self, line: &str) -> Self {
        Self { words: line.split_whitespace().map(str::to_owned).collect(), ..self.clone() }
    }

    fn outside(&self, text: &str) -> String {
        let replace = |text: String, (inner, ours): &(String, PathBuf)| {
            text.replace(inner, ours.to_str().unwrap())
        };
        self.mounts.iter().fold(text.to_owned(), replace)
    }
}

struct Platform {
    cluster: Cluster,
    host: Host,
    /// Kept, so that a node that dials an old address finds nobody there.
    old_addresses: Vec<Port>,
}

impl Platform {
    fn new(size: usize) -> Self {
        let mut cluster = Cluster::new(RAFT_KV, size, "");
        fs::create_dir(cluster.path("secret")).unwrap();
        fs::write(cluster.path("secret/token"), "0123456789abcdef").unwrap();
        install_programs(&cluster.path("bin"));
        Self { host: Host::of(&mut cluster), cluster, old_addresses: Vec::new() }
    }

    fn command(&self, container: &Container) -> Command {
        let mut words = container.words.iter().map(|word| container.outside(word));
        let mut command = command(words.next().unwrap());
        let path = format!("{}:{}", self.cluster.path("bin").display(), env::var("PATH").unwrap());
        command.args(words).envs(self.host.variables()).env("PATH", path).env("no_proxy", "*");
        command.envs(container.variables.iter().map(|(name, it)| (name, container.outside(it))));
        command.env("RAFT_KV_TIMEOUT", "1min").env("RAFT_KV_REQUEST_TIMEOUT", "1min");
        command
    }

    fn start(&mut self, id: u64, container: &Container) {
        let mut command = self.command(container);
        let node = &mut self.cluster[id];
        self.old_addresses.push(node.move_to(Port::reserve_at_new_ip(PORT)));
        command.env("TEST_HOST_IP", node.address().ip().to_string());
        node.start_as(command);
    }

    fn publish(&mut self, id: u64, name: &str) {
        self.host.resolve(name, &[self.cluster[id].address().ip()]);
    }

    /// Starts a container that ends by itself.
    fn spawn(&self, name: &str, container: &Container) -> Node {
        let mut job = Node::new(RAFT_KV.as_ref(), 0, self.cluster.path(name));
        job.start_as(self.command(container));
        job
    }

    async fn run(&self, container: &Container) {
        assert!(self.spawn("job", container).exited().await.success());
    }

    fn output(&self, container: &Container) -> String {
        Run::from(self.command(container)).succeeds()
    }
}

/// A pod's one container, with its variables as Kubernetes expands them.
fn container_of(template: &Value, pod: &str, volume: impl Fn(&str) -> PathBuf) -> Container {
    let (spec, mut container) = (&template["spec"]["containers"][0], Container::default());
    let expand = |value: &Value, known: &BTreeMap<String, String>| {
        let replace =
            |text: String, (name, it): (_, &String)| text.replace(&format!("$({name})"), it);
        known.iter().fold(text(value), replace).replace("$$", "$")
    };
    for variable in items(&spec["env"]) {
        let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
            Some("metadata.name") => pod.to_owned(),
            Some("metadata.namespace") => "shop".to_owned(),
            _ => expand(&variable["value"], &container.variables),
        };
        container.variables.insert(text(&variable["name"]), value);
    }
    container.words =
        items(&spec["command"]).iter().map(|word| expand(word, &container.variables)).collect();
    let mount = |mount: &Value| (text(&mount["mountPath"]), volume(&text(&mount["name"])));
    container.mounts = items(&spec["volumeMounts"]).iter().map(mount).collect();
    container
}

struct StatefulSet {
    platform: Platform,
    set: Value,
    service: Value,
}

impl StatefulSet {
    fn from_manifest() -> Self {
        let all = documents("kubernetes/cluster.yaml");
        let set = all.iter().find(|it| it["kind"] == "StatefulSet").unwrap().clone();
        let governs = |it: &&Value| it["metadata"]["name"] == set["spec"]["serviceName"];
        let service = all.iter().filter(|it| it["kind"] == "Service").find(governs).unwrap();
        assert_eq!(service["spec"]["clusterIP"], "None", "only then do pods get names");
        assert_eq!(service["spec"]["selector"], set["spec"]["template"]["metadata"]["labels"]);
        let platform = Platform::new(set["spec"]["replicas"].as_u64().unwrap() as usize);
        Self { platform, service: service.clone(), set }
    }

    fn pod_name(&self, id: u64) -> String {
        format!("{}-{}", text(&self.set["metadata"]["name"]), id - 1)
    }

    fn dns_name(&self, id: u64) -> String {
        format!("{}.{}.shop.svc", self.pod_name(id), text(&self.service["metadata"]["name"]))
    }

    fn container(&self, template: &Value, id: u64) -> Container {
        let cluster = &self.platform.cluster;
        container_of(template, &self.pod_name(id), |volume| match volume {
            "data" => cluster[id].data_dir.clone(),
            _ => cluster.path("secret"),
        })
    }

    fn pod(&self, id: u64) -> Container {
        self.container(&self.set["spec"]["template"], id)
    }

    async fn probe(&self, id: u64, kind: &str) {
        let path =
            text(&self.set["spec"]["template"]["spec"]["containers"][0][kind]["httpGet"]["path"]);
        self.platform.cluster[id].api.call(format!("GET {path}")).settle().await.expect(200);
    }

    async fn start_pod(&mut self, id: u64) {
        let (name, pod) = (self.dns_name(id), self.pod(id));
        self.platform.host.resolve(&name, &[]);
        self.platform.start(id, &pod);
        self.probe(id, "startupProbe").await;
        self.probe(id, "livenessProbe").await;
        if self.service["spec"]["publishNotReadyAddresses"] != true {
            self.probe(id, "readinessProbe").await;
        }
        self.platform.publish(id, &name);
    }

    async fn start_all(&mut self) {
        for id in 1..=3 {
            self.start_pod(id).await;
            if self.set["spec"]["podManagementPolicy"] != "Parallel" {
                self.probe(id, "readinessProbe").await;
            }
        }
        for id in 1..=3 {
            self.probe(id, "readinessProbe").await;
        }
    }
}

#[tokio::test]
async fn the_stateful_set_forms_a_cluster_rolls_under_load_and_returns_from_a_full_stop() {
    let mut set = StatefulSet::from_manifest();
    let init = set.container(&documents("kubernetes/init.yaml")[0]["spec"]["template"], 1);
    let mut job = set.platform.spawn("init", &init);
    set.start_all().await;
    assert!(job.exited().await.success());

    let (done, count) = (Cell::new(false), Cell::new(0));
    let increment = set.pod(1).running("raft-kv incr n");
    let mut increment = set.platform.command(&increment);
    let load = async {
        while !done.get() {
            let mut client = increment.stdout(Stdio::null()).spawn().unwrap();
            let ended = || ready(client.try_wait().unwrap().ok_or("it still runs"));
            assert!(eventually("a write", ended).await.success());
            count.set(count.get() + 1);
        }
    };
    let roll = async {
        for id in [3, 2, 1] {
            assert!(set.platform.cluster[id].terminate().await.success());
            set.start_pod(id).await;
            set.probe(id, "readinessProbe").await;
        }
        done.set(true);
    };
    tokio::join!(load, roll);

    set.platform.cluster.kill_all();
    set.start_all().await;
    set.platform.run(&init).await;
    assert_eq!(set.platform.output(&set.pod(2).running("raft-kv get n")), count.get().to_string());
    let status = set.pod(3).running("raftctl status");
    eventually("a healthy cluster", || async {
        let exit = set.platform.spawn("status", &status).exited().await;
        exit.success().then_some(()).ok_or(exit)
    })
    .await;
}

#[tokio::test]
async fn the_compose_file_forms_a_cluster_that_survives_new_containers() {
    let (mut platform, file) = (Platform::new(3), documents("compose.yaml").remove(0));
    let container = |platform: &Platform, name: &str| {
        let service = &file["services"][name];
        let variables = service["environment"].as_object().unwrap();
        let volumes = service["volumes"].as_array().into_iter().flatten().map(|volume| {
            let volume = text(volume);
            let (name, path) = volume.split_once(':').unwrap();
            (path.to_owned(), platform.cluster.path(name))
        });
        let secrets = ("/run/secrets".to_owned(), platform.cluster.path("secret"));
        Container {
            words: items(&service["command"]).iter().map(text).collect(),
            variables: variables.iter().map(|(name, value)| (name.clone(), text(value))).collect(),
            mounts: volumes.chain([secrets]).collect(),
        }
    };
    for is_new in [true, false] {
        for id in 1..=3 {
            platform.start(id, &container(&platform, &format!("kv{id}")));
            platform.cluster[id].api.wait_until_probed("live").await;
            platform.publish(id, &format!("kv{id}"));
        }
        if is_new {
            platform.run(&container(&platform, "init")).await;
        }
        let increment = container(&platform, "kv1").running("raft-kv incr n");
        assert_eq!(platform.output(&increment), if is_new { "1\n" } else { "2\n" });
        for node in &platform.cluster.nodes {
            let test = &file["services"][format!("kv{}", node.id)]["healthcheck"]["test"];
            let own = |word| text(word).replace("localhost", &node.address().ip().to_string());
            let words = items(test)[1..].iter().map(own).collect();
            let check = Container { words, ..container(&platform, &format!("kv{}", node.id)) };
            eventually("the health check to pass", || async {
                let exit = platform.spawn("check", &check).exited().await;
                exit.success().then_some(()).ok_or(exit)
            })
            .await;
        }
        platform.cluster.kill_all();
    }
}

#[tokio::test]
async fn the_systemd_unit_and_its_settings_form_a_cluster() {
    let (mut platform, unit) = (Platform::new(3), recipe("systemd/raft-kv.service"));
    let after = |start| unit.lines().find_map(|line| line.strip_prefix(start)).unwrap();
    let mut machine = Container::default();
    for id in 1..=3 {
        let settings = platform.cluster.path(&format!("{id}.toml"));
        machine.mounts = vec![
            ("/usr/local/bin".into(), platform.cluster.path("bin")),
            ("/etc/raft-kv/raft-kv.toml".into(), settings.clone()),
            ("/etc/raft-kv/token".into(), platform.cluster.path("secret/token")),
            (
                format!("/var/lib/{}", after("StateDirectory=")),
                platform.cluster[id].data_dir.clone(),
            ),
        ];
        let own = recipe("systemd/raft-kv.toml").replace("id = 1", &format!("id = {id}"));
        let own = own.replace("advertise = \"kv1", &format!("advertise = \"kv{id}"));
        fs::write(settings, machine.outside(&own)).unwrap();
        platform.start(id, &machine.running(after("ExecStart=")));
        platform.cluster[id].api.wait_until_probed("live").await;
        platform.publish(id, &format!("kv{id}.example"));
    }
    platform.run(&machine.running(after("# Then, once ever:"))).await;
    for id in 1..=3 {
        platform.cluster[id].api.wait_until_probed("health").await;
        assert!(platform.cluster[id].data_dir.join("log").exists());
    }
    assert!(platform.cluster[1].terminate().await.success());
}

#[test]
fn each_alert_fires_on_its_fault_and_none_on_a_healthy_node() {
    let mut promtool = Command::new("promtool");
    promtool.args(["test", "rules", "deploy/prometheus/alerts.test.yaml"]);
    promtool.current_dir(env!("CARGO_MANIFEST_DIR"));
    Run::from(promtool).succeeds();
}

#[tokio::test]
async fn promtool_finds_the_metrics_clean_and_the_alerts_use_only_those() {
    let cluster = cluster(2, STEADY).await;
    let api = &cluster[1].api;
    write_samples(api, 0..1).await;
    let page = eventually("the disk to be measured", || async {
        let reply = api.call("GET /raft/v1/metrics").header("Accept", "text/plain").send().await;
        let page = String::from_utf8(reply.expect(200).body.into()).unwrap();
        if page.contains("\nraft_disk_free_bytes ") { Ok(page) } else { Err(page) }
    })
    .await;
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]);
    Run::from(promtool).input(&page).succeeds();

    let alerts = documents("prometheus/alerts.yaml").remove(0);
    let rules = items(&alerts["groups"][0]["rules"]).iter().map(|rule| text(&rule["expr"]) + " ");
    let rules: String = rules.collect();
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let absent =
        |name: &&str| name.starts_with("raft_") && !page.contains(&format!("TYPE {name} "));
    assert_eq!(BTreeSet::from_iter(words.filter(absent)), BTreeSet::new());
}
