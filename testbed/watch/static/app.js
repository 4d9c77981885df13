// The dashboard: fetches the watcher's state, and has each part of the page show it.

import { refreshForm } from "./ask.js";
import { showCurve } from "./chart.js";
import { refreshFaults } from "./faults.js";
import { $, bytes, call, count, element, figure, reportingTo, request, say } from "./page.js";
import { showPeers } from "./peers.js";
import { showViews } from "./views.js";

const REFRESH_MS = 1000;
const MEANINGS = {
  waiting: "A peer shares nothing until it knows of ten records on at least two peers.",
  learning: "The peers are improving the swarm's model with their records.",
  resting: "The model has settled, so faults hardly change the error. A new record wakes the swarm.",
};

let state = null;

function showSummary() {
  const last = state.curve.at(-1) ?? {};
  $("swarm").textContent = state.swarm ?? "";
  for (const name of document.querySelectorAll(".metric")) name.textContent = state.metric === "rmse" ? "RMSE" : "error";
  for (const part of document.querySelectorAll(".tested")) part.hidden = !state.has_test;
  for (const part of document.querySelectorAll(".untested")) part.hidden = state.has_test;
  say($("sharing"), last.sharing ?? "", last.sharing ?? "");
  $("meaning").textContent = MEANINGS[last.sharing] ?? "";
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
}

function showDrawings() {
  showCurve(state);
  showViews(state);
}

async function refresh() {
  try {
    state = await call("state");
    say($("connection"), "● live", "good");
    showSummary();
    showDrawings();
    showPeers(state);
    refreshFaults(state.has_proxy);
    await refreshForm(state);
  } catch (error) {
    say($("connection"), `○ ${error instanceof TypeError ? "connection lost" : error.message}`, "bad");
  }
  setTimeout(refresh, REFRESH_MS);
}

$("login").onsubmit = reportingTo($("connection"), () => sessionStorage.setItem("token", $("token").value.trim()));
$("axis").onchange = window.onresize = () => state && showDrawings();
$("download").onclick = reportingTo($("connection"), async () => {
  const href = URL.createObjectURL(await (await request("curve.csv")).blob());
  element("a", { href, download: "curve.csv" }).click();
});
refresh();
