// What all parts of the page share. Names and labels are users' data, so they are only ever set as text.

export const $ = (id) => document.getElementById(id);
export const short = (number) => Number(number.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 12 });
export const count = (number) => number?.toLocaleString("en") ?? "–";
export const figure = (number) => (number == null ? "–" : Math.abs(number) < 10 ? number.toFixed(3) : short(number));
export const byName = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });

export function bytes(number) {
  if (number == null) return "–";
  const power = Math.min(Math.floor(Math.log10(Math.max(number, 1)) / 3), 3);
  return `${short(number / 1000 ** power)} ${["B", "kB", "MB", "GB"][power]}`;
}

export function element(name, properties = {}, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

// Adds an SVG element to `parent`, and returns it.
export function draw(parent, name, attributes, text) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  if (text !== undefined) made.textContent = text;
  return parent.appendChild(made);
}

export function say(target, text, tone = "") {
  Object.assign(target, { textContent: text, className: tone });
}

export const reportingTo = (target, action) => async (event) => {
  event?.preventDefault();
  try {
    await action();
  } catch (error) {
    say(target, error.message, "bad");
  }
};

export async function request(path, method = "GET", body = undefined) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { method, headers, body: JSON.stringify(body) });
  $("login").hidden = response.status !== 401;
  if (response.ok) return response;
  const { error } = await response.json();
  // The form stands in for the header that a refusal names. Its hint follows a semicolon.
  throw new Error(response.status === 401 ? error.replace(/[^;]*/, "token needed") : error);
}

export const call = async (...parts) => (await request(...parts)).json();
