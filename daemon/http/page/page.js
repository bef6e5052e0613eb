// Asks the daemon for its status every second, and shows it. Names only ever become text nodes.

import { completeness, drawMap, percent, roles } from "./map.js";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 5000;

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** Spells out characters that would hide, or reorder the text around them. */
function visible(_key, value) {
  if (typeof value !== "string") return value;
  return value.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
}

function bytes(count) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let unit = 0;
  for (; count >= 999.5 && unit < units.length - 1; unit++) count /= 1000;
  return `${unit ? count.toPrecision(3) : count} ${units[unit]}`;
}

function bar(share, tint = "") {
  const filled = element("span", "");
  filled.style.width = `${100 * share}%`;
  return element("span", `bar ${tint}`, filled);
}

/** Leaves a part alone while its data is the same, so that selections and scrolling survive. */
const shown = new Map();
function update(id, data, draw) {
  const text = JSON.stringify(data);
  if (shown.get(id) !== text) draw(byId(id), data);
  shown.set(id, text);
}

function showText(id, text) {
  update(id, text, (node) => (node.textContent = text));
}

function showState(text, mood) {
  showText("state", text);
  byId("state").className = mood;
}

function drawList(section, items) {
  section.hidden = items.length === 0;
  section.querySelector("ul").replaceChildren(...items.map((item) => element("li", "", item)));
}

function drawBars(grid, rows) {
  const most = Math.max(1, ...rows.map(([, count]) => count));
  const cells = ([label, count, tint]) => [
    element("span", "", label),
    bar(count / most, tint),
    element("span", "", bytes(count)),
  ];
  grid.replaceChildren(...rows.flatMap(cells));
}

function drawTable(body, hosts) {
  const row = (host) => {
    const cells = [
      [element("bdi", "", host.name), ...roles(host).map((role) => element("span", "tag", role))],
      [host.address ?? ""],
      [host.carrier === "group" ? "group" : "QUIC"],
      [`${host.hears.length} of ${hosts.length - 1}`],
      [bar(completeness(host)), host.is_scanned ? percent(host) : "scanning"],
      [bytes(host.folder_bytes)],
      [bytes(host.missing_bytes)],
      [host.role ?? ""],
      [element("bdi", "", host.release ?? "")],
    ];
    return element("tr", host.carrier, ...cells.map((cell) => element("td", "", ...cell)));
  };
  body.replaceChildren(...hosts.map(row));
}

function saving({ planned_bytes, unicast_bytes, hosts }) {
  if (unicast_bytes === 0) return "No files have had to move yet.";
  const hasGroup = hosts.some((host) => host.carrier === "group");
  if (!hasGroup && planned_bytes >= unicast_bytes) return "Without the group, coding saves nothing.";
  return `The plan sends ${Math.round((100 * planned_bytes) / unicast_bytes)}% of what unicast would.`;
}

function show(status) {
  const { hosts, errors, conflicts, notices } = status;
  document.title = `${status.name}: ${status.summary} · potluck`;
  showText("name", status.name);
  showState(status.summary, errors.length ? "bad" : status.healthy && status.peers.length ? "good" : "");
  showText("complete", `${hosts.filter((host) => host.is_complete).length} of ${hosts.length}`);
  showText("leader", status.leader ?? "being elected");
  showText("folder", `${status.files.toLocaleString("en")} files, ${bytes(status.bytes)}`);
  showText("missing", bytes(status.missing_bytes));
  showText("saving", saving(status));
  const rows = [
    ["Unicast would send", status.unicast_bytes],
    ["Plain multicast would send", status.multicast_bytes],
    ["The coded plan sends", status.planned_bytes, "group"],
    ["This host sent, headers and all", status.sent_bytes, "group"],
  ];
  update("bars", rows, drawBars);
  const diagnoses = status.diagnoses.map(({ message }) => message).filter((text) => !errors.includes(text));
  for (const [id, items] of Object.entries({ errors, diagnoses, conflicts, notices })) update(id, items, drawList);
  byId("calm").hidden = errors.length + conflicts.length > 0;
  update("map", hosts, drawMap);
  update("hosts", hosts, drawTable);
}

async function fetchStatus() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? JSON.parse(await response.text(), visible) : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const status = await fetchStatus();
  setTimeout(refresh, REFRESH_MS);
  document.body.classList.toggle("stale", !status);
  if (status) show(status);
  else showState("the daemon does not answer", "bad");
}

refresh();
