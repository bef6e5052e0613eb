// Draws the hosts on a ring, with the leader in the middle of a large one.

const WIDTH = 720;
/** Room for names above and below the ring. */
const MARGIN = 115;
/** With more hosts than this, the leader moves to the middle. */
const FEW = 4;
/** With more hosts than this, names point outwards so that they do not collide. */
const CROWD = 12;

/** The place of the host under the pointer, whose group reach is drawn. */
let pointedAt = null;

/** The share of the folder that a host holds. Only a complete host has 1. */
export function completeness(host) {
  if (host.is_complete) return 1;
  const whole = host.folder_bytes + host.missing_bytes;
  return host.is_scanned && whole > 0 ? Math.min(0.99, host.folder_bytes / whole) : 0;
}

export function percent(host) {
  return host.is_scanned ? `${Math.floor(100 * completeness(host))}%` : "…";
}

export function roles(host) {
  return [host.is_leader && "leader", host.is_this_host && "this host"].filter(Boolean);
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function shorten(name, most) {
  const letters = [...name];
  if (letters.length <= most) return name;
  // Hosts' names tend to differ at their ends.
  const tail = Math.floor(most / 2);
  return `${letters.slice(0, most - tail - 1).join("")}…${letters.slice(-tail).join("")}`;
}

function layOut(hosts) {
  const isCentral = (host) => hosts.length === 1 || (hosts.length > FEW && host.is_leader);
  const ring = hosts.filter((host) => !isCentral(host));
  const isCrowded = hosts.length > CROWD;
  const distance = hosts.length > FEW ? 245 : 180;
  const room = (2 * Math.PI * distance) / Math.max(ring.length, 1);
  return hosts.map((host) => {
    if (isCentral(host)) return { x: 0, y: 0, radius: 40, angle: 90 };
    const start = ring.length === 2 ? 180 : 270;
    const angle = (start + (360 * ring.indexOf(host)) / ring.length) % 360;
    const [x, y] = [Math.cos, Math.sin].map((f) => distance * f((angle * Math.PI) / 180));
    const radius = Math.min(hosts.length > FEW ? 30 : 44, 0.36 * room);
    return { x, y, radius, angle, outwardFont: isCrowded && Math.min(14, 0.85 * room) };
  });
}

function drawLabel(host, { radius, angle, outwardFont }) {
  if (outwardFont) {
    const isLeft = angle > 90 && angle < 270;
    const attributes = {
      class: "name",
      transform: `rotate(${isLeft ? angle + 180 : angle})`,
      x: (isLeft ? -1 : 1) * (radius + 9),
      "text-anchor": isLeft ? "end" : "start",
      "font-size": outwardFont,
    };
    return [shape("text", attributes, shorten(host.name, 11))];
  }
  const lines = [shorten(host.name, 16), roles(host).join(", ")].filter(Boolean);
  const top = angle > 180 ? -radius - 18 * lines.length : radius + 19;
  return lines.map((line, index) => {
    const look = index ? { class: "name role", "font-size": 13 } : { class: "name", "font-size": 16 };
    return shape("text", { ...look, y: top + 18 * index, "text-anchor": "middle" }, line);
  });
}

function drawHost(host, place, index) {
  const { x, y, radius } = place;
  const ring = { r: radius, "stroke-width": Math.max(1.2, radius / (radius < 15 ? 2.6 : 6)) };
  const done = { pathLength: 1, "stroke-dasharray": `${completeness(host)} 1`, transform: "rotate(-90)" };
  const classes = ["host", host.carrier, host.is_this_host && "here", !host.is_complete && "behind"];
  const node = shape(
    "g",
    { class: classes.filter(Boolean).join(" "), transform: `translate(${x} ${y})`, "data-place": index },
    shape("title", {}, `${host.name}: ${percent(host)}, group reaches ${host.hears.length}`),
    shape("circle", { class: "track", ...ring }),
    shape("circle", { class: "core", r: radius }),
    shape("circle", { class: "done", ...ring, ...done }),
    ...drawLabel(host, place),
  );
  if (radius >= 20) node.append(shape("text", { class: "share", "font-size": radius * 0.44 }, percent(host)));
  return node;
}

export function drawMap(svg, hosts) {
  const places = layOut(hosts);
  const line = (kind, from, to) => {
    const [a, b] = [places[from], places[to]];
    return shape("line", { class: kind, x1: a.x, y1: a.y, x2: b.x, y2: b.y });
  };
  const links = hosts.flatMap((host, from) =>
    host.links
      .filter((to) => from < to || !hosts[to].links.includes(from))
      .map((to) => line(host.parent === to || hosts[to].parent === from ? "link" : "link spare", from, to)),
  );
  const reach = shape("g", {});
  const showReach = (place) => {
    pointedAt = place;
    reach.replaceChildren(...(hosts[place]?.hears ?? []).map((to) => line("reach", place, to)));
  };
  showReach(pointedAt);
  svg.onpointermove = (event) => showReach(event.target.closest(".host")?.dataset.place);
  svg.onpointerleave = () => showReach(null);

  const heights = [0, ...places.map((place) => place.y)];
  const [top, bottom] = [Math.min(...heights) - MARGIN, Math.max(...heights) + MARGIN];
  svg.setAttribute("viewBox", `${-WIDTH / 2} ${top} ${WIDTH} ${bottom - top}`);
  svg.classList.toggle("crowded", hosts.length > CROWD);
  svg.replaceChildren(...links, reach, ...hosts.map((host, index) => drawHost(host, places[index], index)));
}
