// The tables of peers, and of the senders whose models they refuse.

import { $, byName, count, element, figure } from "./page.js";

const MAX_SUSPECTS = 8;

function troubleOf(peer) {
  if (peer.reachable === false) return "unreachable";
  if (peer.problem) return "troubled";
  return !peer.view && !peer.reachable ? "alone" : !peer.model_age ? "no model yet" : "";
}

function showSuspects(peers) {
  const suspects = new Map();
  for (const [sender, n] of peers.flatMap((peer) => Object.entries(peer.refused_senders ?? {}))) {
    const [models, peers] = suspects.get(sender) ?? [0, 0];
    suspects.set(sender, [models + n, peers + 1]);
  }
  const worst = [...suspects].sort((a, b) => b[1][0] - a[1][0]).slice(0, MAX_SUSPECTS);
  const names = new Map(peers.map((peer) => [peer.address, peer.name]));
  $("refusals").hidden = !worst.length;
  $("suspects").replaceChildren(...worst.map(([sender, numbers]) =>
    element("tr", {}, ...[names.get(sender) ?? sender, ...numbers.map(count)].map((text) => element("td", {}, text)))));
}

function peerRow(peer, hasTest) {
  const cell = (text, properties = {}) => element("td", properties, text);
  const trouble = peer.up && troubleOf(peer);
  const reasons = Object.entries(peer.rejected ?? {});
  const rejected = peer.up ? reasons.reduce((sum, [, n]) => sum + n, 0) : null;
  return element(
    "tr", {},
    cell(peer.name, { title: peer.url }),
    peer.up ? cell(`● ${trouble || "up"}`, { className: trouble ? "voted" : "good" }) : cell("○ down", { className: "bad" }),
    cell(figure(hasTest ? peer.error : peer.estimated_error)),
    ...[peer.records, peer.model_age].map((n) => cell(count(n))),
    cell(peer.sharing ?? "–"),
    ...[peer.view, peer.group, peer.sent, peer.received].map((n) => cell(count(n))),
    cell(count(rejected), { title: reasons.map((reason) => reason.join(" ")).join(", ") }),
    cell(peer.version ?? "–"),
    cell(peer.problem ?? "", { className: "problem" }),
  );
}

export function showPeers({ peers, has_test }) {
  const sorted = peers.toSorted((a, b) => a.up - b.up || byName(a, b));
  $("peers").replaceChildren(...sorted.map((peer) => peerRow(peer, has_test)));
  showSuspects(peers);
}
