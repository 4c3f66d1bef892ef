"use strict";

const PERIOD_MS = 1000;
const PATIENCE_MS = 8000;
const SAMPLES = 60;
const LAYERS = [
  ["snapshot", "snapshot_index"],
  ["applied", "applied_index"],
  ["committed", "commit_index"],
  ["last", "last_log_index"],
];

const byId = (id) => document.getElementById(id);
const count = (number) => Math.round(Number(number)).toLocaleString("en");
const rates = [];
let previous = null;

// `append` makes text nodes of strings, so nothing from the cluster ever becomes markup.
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

// A stretch has a least width, so that a few entries still show at the end of a long log.
function logBar(status, end) {
  let reached = 0;
  const stretches = LAYERS.flatMap(([name, field]) => {
    if (status[field] <= reached) return [];
    const stretch = element("div", name);
    stretch.style.width = `${(100 * (status[field] - reached)) / end}%`;
    reached = status[field];
    return stretch;
  });
  const labels = LAYERS.map(([name, field]) =>
    element("span", `key ${name}`, `${name} ${count(status[field])}`));
  return [element("div", "bar", ...stretches), element("div", "indexes", ...labels)];
}

// Whoever gathered the statuses may not reach this node, so the others' word counts too.
function linkFacts({ id, status }, statuses) {
  const asFollower = statuses.flatMap((it) => it.followers).find((it) => it.id === id);
  const relay = status?.relayed_by ?? asFollower?.relayed_by ?? null;
  const heard = statuses.map((it) => it.wire_versions?.[id]).find(Boolean);
  // The first release tells no versions.
  const versions = status ? status.wire_versions?.[id] ?? [1] : heard;
  return [
    ...(versions ? [`speaks wire version ${[...new Set(versions)].join("-")}`] : []),
    ...(relay === null ? [] : [`reaches the leader through node ${relay}`]),
  ];
}

function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB` : `${bytes} B`;
}

function resourceLine(has) {
  const sizes = [
    ["log", has.log_bytes],
    ["snapshots", has.snapshot_bytes],
    ["state", has.state_bytes],
    ["free", has.disk_free_bytes],
  ];
  const facts = sizes.flatMap(([name, bytes]) => (bytes === null ? [] : `${name} ${size(bytes)}`));
  const end = has.certificate_expiry && new Date(1000 * has.certificate_expiry).toJSON();
  if (end) facts.push(`certificate until ${end.slice(0, 10)}`);
  return element("span", "fact quiet", facts.join(" · "));
}

function memberRow(node, member, statuses, end) {
  const { status, problem } = node;
  const role = status?.role ?? node.membership;
  const name = element("div", "name",
    element("b", "", `Node ${node.id}`),
    element("span", role === "leader" ? "pill leader" : "pill", role));
  if (node.membership) {
    const health = !status ? "no answer" : problem ? "unhealthy" : "healthy";
    name.append(element("span", `pill ${problem ? "bad" : "good"}`, health));
  }
  const ailments = [
    [status?.disk_stalled, "disk stalled"],
    [status?.state_machine_stalled, "state machine stalled"],
    [statuses.some((it) => it.divergence?.odd.includes(node.id)), "state differs"],
  ];
  name.append(...ailments.flatMap(([has, word]) => (has ? element("span", "pill bad", word) : [])));
  const facts = Object.entries(member?.metadata ?? {}).map(([key, value]) => `${key}: ${value}`);
  if (member?.priority) facts.unshift(`priority ${member.priority}`);
  const lines = [node.address, ...linkFacts(node, statuses), ...facts]
    .map((fact) => element("span", "fact quiet", fact));
  const log = element("div", "", ...(status ? logBar(status, end) : [element("div", "bar")]));
  if (status?.resources) log.append(resourceLine(status.resources));
  if (status?.problem) log.append(element("span", "fact bad", status.problem));
  return element("div", "member", element("div", "", name, ...lines), log);
}

function showRate(committed) {
  const now = performance.now();
  if (previous && now > previous.at) {
    rates.push((Math.max(committed - previous.committed, 0) * 1000) / (now - previous.at));
    rates.splice(0, rates.length - SAMPLES);
    const top = Math.max(...rates, 1);
    const step = 100 / Math.max(rates.length - 1, 1);
    const points = rates.map((rate, i) => `${i * step},${40 - (38 * rate) / top}`).join(" ");
    byId("rate").textContent = count(rates.at(-1));
    byId("rate-line").setAttribute("points", points);
    byId("rate-area").setAttribute("points", `0,40 ${points} ${(rates.length - 1) * step},40`);
  }
  previous = { committed, at: now };
}

function showElections(statuses) {
  const seen = statuses.flatMap((status) => status.elections);
  // The earliest sighting of a term is the closest to its election.
  seen.sort((a, b) => b.unix_millis - a.unix_millis);
  const terms = [...new Map(seen.map((election) => [election.term, election])).values()];
  const rows = terms.sort((a, b) => b.term - a.term).slice(0, 8).map((election) =>
    element("li", "",
      element("b", "", `Term ${election.term}`),
      element("span", "", `Node ${election.leader} became leader`),
      element("span", "quiet", new Date(election.unix_millis).toLocaleString())));
  byId("elections").replaceChildren(...(rows.length ? rows : [element("span", "quiet", "None yet")]));
}

function showVerdict(verdict, problems) {
  byId("verdict").textContent = verdict;
  byId("verdict").className = `pill ${problems.length ? "bad" : "good"}`;
  byId("problems").replaceChildren(...problems.map((problem) => element("li", "", problem)));
  document.title = `${verdict} · Raft cluster`;
}

function show(cluster) {
  const statuses = cluster.nodes.flatMap((node) => node.status ?? []);
  const highest = (field) => Math.max(0, ...statuses.map((status) => status[field]));
  const own = statuses.find((status) => status.id === cluster.seen_from);
  const voters = cluster.nodes.filter((node) => node.membership === "voter");
  const database = cluster.database_id
    ? `database ${cluster.database_id} · stored version ${own.stored_version}`
    : "no database";
  const changing = own.joint ? " · voters are changing" : "";

  showVerdict(cluster.healthy ? "Healthy" : "Unhealthy", cluster.problems);
  byId("identity").textContent = `${database} · seen from node ${cluster.seen_from}${changing}`;
  byId("leader").textContent = cluster.leader === null ? "None" : `Node ${cluster.leader}`;
  byId("term").textContent = count(cluster.term);
  byId("voters").textContent = `${voters.filter((node) => !node.problem).length} of ${voters.length}`;
  byId("committed").textContent = count(highest("commit_index"));
  byId("members").replaceChildren(...cluster.nodes.map((node) =>
    memberRow(node, own.members.find((member) => member.id === node.id), statuses,
      highest("last_log_index"))));
  showRate(highest("commit_index"));
  showElections(statuses);
}

// A node id has 64 bits, more than a JavaScript number keeps.
function exactly(_key, value, context) {
  return typeof value === "number" && !Number.isSafeInteger(value) ? context?.source ?? value : value;
}

async function refresh() {
  // Built from the origin, because fetch refuses a URL that inherits a password from the page's.
  const url = location.origin + location.pathname.replace(/ui\/?$/, "v1/cluster");
  let stale = false;
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const body = JSON.parse(await response.text(), exactly);
    if (!response.ok) throw new Error(body.message);
    show(body);
  } catch (error) {
    stale = true;
    showVerdict("Disconnected", [`This page's node does not answer: ${error.message}`]);
  }
  document.querySelector("main").classList.toggle("stale", stale);
  setTimeout(refresh, PERIOD_MS);
}

refresh();
