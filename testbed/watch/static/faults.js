// The fault proxy's controls.

import { $, call, count, reportingTo, say } from "./page.js";

const SHARES = ["drop", "duplicate", "corrupt"];

let editingFaults = false;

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

export function refreshFaults(hasProxy) {
  $("no-proxy").hidden = hasProxy;
  $("faults").hidden = !hasProxy;
  if (hasProxy) call("faults").then(showFaults, (error) => ($("counts").textContent = error.message));
}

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
