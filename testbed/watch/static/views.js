// Draws who is in whose view. Each group of linked peers gets a disc of its own, so a partition
// shows as discs that lie apart. A place depends only on names and groups, so nothing drifts.

import { $, byName, draw } from "./page.js";

const COLOURS = 4;
const MAX_LABEL = 22;
// Pixels.
const LABEL_WIDTH = 110;
const LABEL_HEIGHT = 15;

// The URL of the peer that is pointed at, which outlasts a refresh.
let pointedAt = null;

const onCircle = ([x, y], radius, turn) =>
  [x + radius * Math.sin(2 * Math.PI * turn), y - radius * Math.cos(2 * Math.PI * turn)];
const lines = (pairs) => pairs.map((ends) => `M${ends.map((end) => end.map(Math.round).join(" ")).join("L")}`).join("");

// A number from 0 to 1 that is always the same for the same text.
function scatter(text) {
  let hash = 0;
  for (const letter of text) {
    hash = Math.imul(hash ^ letter.codePointAt(0), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return (hash >>> 0) / 2 ** 32;
}

// The grid of `count` cells that leaves each the largest disc.
function gridOf(count, width, height) {
  const grids = Array.from({ length: count }, (_, n) => {
    const columns = n + 1;
    const cell = [width / columns, height / Math.ceil(count / columns)];
    return { columns, cell, size: Math.min(...cell) };
  });
  return grids.reduce((best, grid) => (grid.size > best.size ? grid : best));
}

// Watched peers stand on the rim by name, and the others that they know lie inside.
function layOut(groups, width, height) {
  const { columns, cell } = gridOf(groups.length, width, height);
  const places = new Map(groups.flat().map((peer) => [peer.address ?? peer.url, null]));
  const discs = groups.map((peers, n) => {
    const centre = [((n % columns) + 0.5) * cell[0], (Math.floor(n / columns) + 0.5) * cell[1]];
    const named = Math.min(cell[0] / 2 - LABEL_WIDTH, cell[1] / 2 - 1.6 * LABEL_HEIGHT);
    const hasLabels = named > 0 && peers.length * LABEL_HEIGHT * 2 < 2 * Math.PI * named;
    const radius = hasLabels ? named : Math.min(...cell) * 0.42;
    const isLone = peers.length === 1 && !peers[0].links.length;
    const rim = peers.map((peer, i) => {
      const turn = (i + 0.25) / peers.length;
      const at = isLone ? centre : onCircle(centre, radius, turn);
      places.set(peer.address ?? peer.url, at);
      return { peer, at, turn: isLone ? 0.5 : turn };
    });
    const others = [...new Set(peers.flatMap((peer) => peer.links))].filter((link) => !places.has(link));
    for (const other of others) {
      places.set(other, onCircle(centre, 0.8 * radius * Math.sqrt(scatter(other)), scatter(`${other} turn`)));
    }
    return { rim, others, hasLabels: hasLabels || (isLone && cell[0] > LABEL_WIDTH), dot: Math.max(Math.min((2 * radius) / peers.length, 6), 1.5) };
  });
  return { discs, places };
}

function label(parent, { peer, at, turn }) {
  const [x, y] = onCircle(at, 14, turn);
  // The end of a long name is what tells it from its fellows.
  const text = peer.name.length > MAX_LABEL ? `…${peer.name.slice(1 - MAX_LABEL)}` : peer.name;
  draw(parent, "text", { x, y: y + 4, "text-anchor": turn < 0.5 ? "start" : turn > 0.5 ? "end" : "middle" }, text);
}

function verdictOn(groups, drawn, estimatedPeers) {
  if (groups.length === 1) return ["one group", "good"];
  // Two samples of n among N peers share about n² / N, so small ones need not overlap at all.
  if ((drawn / groups.length) ** 2 < 3 * estimatedPeers && drawn < estimatedPeers / 2) {
    return [`${groups.length} groups, but too few peers are watched to tell a partition`, ""];
  }
  return [`${groups.length} groups with no link between them`, "bad"];
}

export function showViews({ peers, curve }) {
  const svg = $("views");
  const groups = [];
  for (const peer of peers.filter((each) => each.up).sort(byName)) (groups[peer.group - 1] ??= []).push(peer);
  svg.replaceChildren();
  $("groups").textContent = "";
  if (!groups.length) return;
  const { width, height } = svg.getBoundingClientRect();
  const { discs, places } = layOut(groups, width, height);
  const linksOf = ({ peer, at }, kind) => peer[kind].filter((link) => places.has(link)).map((link) => [at, places.get(link)]);
  const drawLinks = (parent, members, kind, style) => {
    const pairs = members.flatMap((member) => linksOf(member, kind));
    // The more lines there are, the fainter each is.
    const faint = Math.min(Math.max(10 / pairs.length ** 0.65, 0.03), 0.6);
    draw(parent, "path", { class: style, d: lines(pairs), "stroke-opacity": faint });
  };
  const everyone = discs.flatMap((disc) => disc.rim);
  const pointAt = (url) => {
    pointedAt = url;
    own.setAttribute("d", lines(everyone.filter(({ peer }) => peer.url === url).flatMap((one) => linksOf(one, "links"))));
  };

  drawLinks(svg, everyone, "stale_links", "stale");
  discs.forEach(({ rim, others, hasLabels, dot }, n) => {
    const disc = draw(svg, "g", { class: `group${n % COLOURS}` });
    drawLinks(disc, rim, "links", "links");
    for (const [cx, cy] of others.map((other) => places.get(other))) draw(disc, "circle", { cx, cy, r: 1.6 });
    for (const member of rim) {
      const node = draw(disc, "g", { class: "peer" });
      draw(node, "title", {}, member.peer.name);
      draw(node, "circle", { cx: member.at[0], cy: member.at[1], r: dot });
      if (hasLabels) label(node, member);
      node.onpointerenter = () => pointAt(member.peer.url);
    }
  });
  const own = draw(svg, "path", { class: "own" });
  svg.onpointerleave = (event) => event.pointerType === "touch" || pointAt(null);
  pointAt(pointedAt);
  const [textContent, className] = verdictOn(groups, places.size, curve.at(-1).estimated_peers);
  Object.assign($("groups"), { textContent, className });
}
