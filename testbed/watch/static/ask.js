// The form that asks one peer for a prediction.

import { $, byName, call, count, element, reportingTo, say, short } from "./page.js";

let task = null;
let trueLabel;

const isVector = (feature) => feature.kind === "vector" || feature.kind === "sparse";
const featureInputs = () => [...$("features").querySelectorAll("input, select, textarea")];

function featureField(feature) {
  let input = element("input", { placeholder: feature.kind === "time" ? "2024-03-31T17:45" : "missing", inputMode: feature.kind === "number" ? "decimal" : "text" });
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

export async function refreshForm(state) {
  const up = state.peers.filter((peer) => peer.up).sort(byName);
  const listed = [...$("peer").options].map((option) => option.value + option.text);
  if (up.map((peer) => peer.url + peer.name).join() !== listed.join()) {
    const chosen = $("peer").value;
    $("peer").replaceChildren(...up.map(({ name, url }) => new Option(name, url, false, url === chosen)));
  }
  if (state.swarm !== null && task === null) {
    task = await call("task");
    $("features").replaceChildren(...task.features.map(featureField));
    if (state.has_test) await fillExample();
  }
}

$("features").oninput = () => (trueLabel = undefined);
$("example").onclick = reportingTo($("answer"), fillExample);
$("ask").onsubmit = reportingTo($("answer"), predict);
