// The dashboard. Names and labels come from users' data, so they are only ever set as text.

import { drawChart, short } from "./chart.js";

const REFRESH_MS = 1000;
const MAX_SUSPECTS = 8;
const SHARES = ["drop", "duplicate", "corrupt"];
const $ = (id) => document.getElementById(id);
const count = (number) => number?.toLocaleString("en") ?? "–";
const figure = (number) => (number == null ? "–" : Math.abs(number) < 10 ? number.toFixed(3) : short(number));

let state = null;
let task = null;
let trueLabel;
let editingFaults = false;

function element(name, properties = {}, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function say(target, text, tone = "") {
  Object.assign(target, { textContent: text, className: tone });
}

async function request(path, method = "GET", body = undefined) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { method, headers, body: JSON.stringify(body) });
  $("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error(response.status === 401 ? "token needed" : (await response.json()).error);
  return response;
}

const call = async (...parts) => (await request(...parts)).json();

function bytes(number) {
  if (number == null) return "–";
  const power = Math.min(Math.floor(Math.log10(Math.max(number, 1)) / 3), 3);
  return `${short(number / 1000 ** power)} ${["B", "kB", "MB", "GB"][power]}`;
}

function showSummary() {
  const last = state.curve.at(-1) ?? {};
  $("swarm").textContent = state.swarm ?? "";
  for (const name of document.querySelectorAll(".metric")) name.textContent = state.metric === "rmse" ? "RMSE" : "error";
  for (const part of document.querySelectorAll(".tested")) part.hidden = !state.has_test;
  $("error").textContent = figure(last.error);
  $("baseline").textContent = figure(state.baseline_error);
  $("baseline-key").hidden = state.baseline_error === null;
  $("estimated-error").textContent = figure(last.estimated_error);
  $("estimated-peers").textContent = count(last.estimated_peers);
  $("estimated-records").textContent = count(last.estimated_records);
  $("cycle").textContent = count(last.cycle);
  say($("up"), `${last.up ?? 0} of ${state.peers.length}`, last.down ? "bad" : "");
  $("similarity").textContent = figure(last.similarity);
  $("traffic").textContent = bytes(last.bytes_per_peer);
  drawChart($("chart"), state.curve, state.baseline_error, $("axis").value);
}

function troubleOf(peer) {
  if (peer.reachable === false) return "unreachable";
  if (peer.problem) return "hears nothing";
  return !peer.view && !peer.reachable ? "alone" : !peer.model_age ? "no model yet" : "";
}

function showSuspects() {
  const suspects = new Map();
  for (const [sender, n] of state.peers.flatMap((peer) => Object.entries(peer.refused_senders ?? {}))) {
    const [models, peers] = suspects.get(sender) ?? [0, 0];
    suspects.set(sender, [models + n, peers + 1]);
  }
  const worst = [...suspects].sort((a, b) => b[1][0] - a[1][0]).slice(0, MAX_SUSPECTS);
  $("refusals").hidden = !worst.length;
  $("suspects").replaceChildren(...worst.map(([sender, numbers]) =>
    element("tr", {}, ...[sender, ...numbers.map(count)].map((text) => element("td", {}, text)))));
}

function peerRow(peer) {
  const cell = (text, properties = {}) => element("td", properties, text);
  const address = cell(peer.url.replace("http://", ""));
  if (!peer.up) return element("tr", {}, address, cell(`○ down: ${peer.problem}`, { className: "bad", colSpan: 7 }));
  const reasons = Object.entries(peer.rejected);
  const trouble = troubleOf(peer);
  return element(
    "tr", {}, address,
    cell(`● ${trouble || "up"}`, { className: trouble ? "voted" : "good", title: peer.problem ?? "" }),
    ...[peer.records, peer.model_age, peer.view, peer.sent, peer.received].map((n) => cell(count(n))),
    cell(count(reasons.reduce((sum, [, n]) => sum + n, 0)), { title: reasons.map((r) => r.join(" ")).join(", ") }),
  );
}

function showPeers() {
  $("peers").replaceChildren(...state.peers.toSorted((a, b) => a.up - b.up).map(peerRow));
  const urls = state.peers.filter((peer) => peer.up).map((peer) => peer.url);
  if (urls.join() !== [...$("peer").options].map((option) => option.value).join()) {
    const chosen = $("peer").value;
    $("peer").replaceChildren(...urls.map((url) => new Option(url, url, false, url === chosen)));
  }
}

function showFaults({ faults, counts }) {
  const fields = $("faults").elements;
  if (!editingFaults) {
    for (const name of SHARES) fields[name].value = Number((faults[name] * 100).toFixed(4));
    [fields.low.value, fields.high.value] = faults.delay;
    fields.split.value = faults.split;
    $("fault-fields").disabled = false;
  }
  const names = ["forwarded", "dropped", "partitioned", "duplicated", "corrupted", "refused", "overflowed", "queued"];
  const shown = names.filter((name, i) => i < 2 || counts[name]).map((name) => `${count(counts[name])} ${name}`);
  if (faults.partition.length) shown.push("a partition by address is in force");
  $("counts").textContent = shown.join(" · ");
}

async function changeFaults(changes) {
  try {
    const answer = await call("faults", "PATCH", changes);
    editingFaults = false;
    showFaults(answer);
    say($("faults-result"), "applied", "good");
  } catch (error) {
    say($("faults-result"), error.message, "bad");
  }
}

const isVector = (feature) => feature.kind === "vector" || feature.kind === "sparse";
const featureInputs = () => [...$("features").querySelectorAll("input, select, textarea")];

function featureField(feature) {
  let input = element("input", { placeholder: "missing", inputMode: feature.kind === "number" ? "decimal" : "text" });
  if (feature.values) {
    input = element("select", {}, new Option("missing", ""), ...feature.values.map((value) => new Option(value)));
  } else if (feature.kind === "text" || isVector(feature)) {
    input = element("textarea", { rows: 4, placeholder: isVector(feature) ? '{"1": 0.5, "7": 2}' : "" });
  }
  return element("label", { className: input.rows ? "long" : "" }, feature.name, input);
}

async function fillExample() {
  const example = await call("example");
  featureInputs().forEach((input, i) => {
    const feature = task.features[i];
    const value = example.features[feature.name] ?? (isVector(feature) ? example.features : "");
    input.value = isVector(feature) ? JSON.stringify(value) : value;
  });
  trueLabel = example.label;
  say($("answer"), "");
}

async function predict() {
  const features = Object.fromEntries(featureInputs().map((input, i) => {
    const feature = task.features[i];
    return [feature.name, input.value === "" ? null : isVector(feature) ? JSON.parse(input.value) : input.value];
  }));
  const answer = await call("predict", "POST", { peer: $("peer").value, features, voted: $("voted").checked });
  const { label, score, probabilities } = answer.predictions[0];
  const details = [`model age ${count(answer.model_age)}`];
  if (task.label.classes) {
    details.unshift(probabilities ? `probability ${probabilities[label].toFixed(3)}` : `score ${short(score)}`);
  }
  if (trueLabel !== undefined) details.push(`true label: ${trueLabel}`);
  say($("answer"), "");
  $("answer").append(element("strong", {}, task.label.classes ? label : short(label)), details.join(" · "));
}

const reportingTo = (target, action) => async (event) => {
  event?.preventDefault();
  try {
    await action();
  } catch (error) {
    say(target, error.message, "bad");
  }
};

async function refresh() {
  try {
    state = await call("state");
    say($("connection"), "● live", "good");
    showSummary();
    showPeers();
    showSuspects();
    $("no-proxy").hidden = state.has_proxy;
    $("faults").hidden = !state.has_proxy;
    if (state.has_proxy) call("faults").then(showFaults, (error) => ($("counts").textContent = error.message));
    if (state.swarm !== null && task === null) {
      task = await call("task");
      $("features").replaceChildren(...task.features.map(featureField));
      if (state.has_test) await fillExample();
    }
  } catch (error) {
    say($("connection"), `○ ${error instanceof TypeError ? "connection lost" : error.message}`, "bad");
  }
  setTimeout(refresh, REFRESH_MS);
}

$("login").onsubmit = reportingTo($("connection"), () => sessionStorage.setItem("token", $("token").value.trim()));
$("axis").onchange = window.onresize = () => state && showSummary();
$("faults").oninput = () => {
  editingFaults = true;
  say($("faults-result"), "");
};
$("faults").onsubmit = reportingTo($("faults-result"), () => {
  const value = (name) => $("faults").elements[name].valueAsNumber;
  const shares = Object.fromEntries(SHARES.map((name) => [name, value(name) / 100]));
  return changeFaults({ ...shares, delay: [value("low"), Math.max(value("low"), value("high"))], split: value("split") });
});
$("heal").onclick = () => changeFaults({ drop: 0, duplicate: 0, corrupt: 0, delay: [0, 0], split: 1, partition: [] });
$("features").oninput = () => (trueLabel = undefined);
$("example").onclick = reportingTo($("answer"), fillExample);
$("ask").onsubmit = reportingTo($("answer"), predict);
$("download").onclick = reportingTo($("connection"), async () => {
  const href = URL.createObjectURL(await (await request("curve.csv")).blob());
  element("a", { href, download: "curve.csv" }).click();
});
refresh();
