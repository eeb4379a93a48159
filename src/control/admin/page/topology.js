// Who sends to the node, its roles, and where they send, with a wire for each relation.

import { age, count, counted, dot, having, html, latency, rate, svg } from "./draw.js";

const MOST_CLIENTS = 8;

export const ROLES = {
  sip: "SIP proxy",
  pcscf: "P-CSCF",
  icscf: "I-CSCF",
  scscf: "S-CSCF",
  cfd: "CFD",
  cfs: "CFS",
  diameter: "Diameter agent",
  hss: "HSS",
};
const HELD = { pcscf: ["pcscf_registrations", "registration"], scscf: ["scscf_users", "user"] };
const TONES = { up: "good", ramping: "wary", leaving: "wary", drained: "idle", down: "bad" };

function entry({ tone, name, detail, figures = [], role, flow }) {
  const text = html("div.text", html("bdi.name", name), detail && html("bdi.detail", detail));
  const element = html(`div.entry.${tone}`, dot(tone), text, html("div.figures", figures.map((it) => html("span", it))));
  return role ? having({ "data-wire": role, "data-tone": tone, "data-flow": flow > 0 }, element) : element;
}

function answerRate(now, role) {
  if (role === "hss") return now.rate("hss_requests_total");
  return now.rate(role === "diameter" ? "diameter_results_total" : "sip_results_total", { role });
}

function sipSenders({ health, peers, history }) {
  const edges = health.roles.filter(({ role }) => role === "sip" || role === "pcscf");
  return edges.map(({ role }) => {
    const open = peers.peers.filter((it) => it.role === role && !it.dialled).length;
    const isCut = peers.total > peers.peers.length;
    const detail = open > 0 && `${isCut ? "at least " : ""}${counted(open, "connection")}`;
    const flow = answerRate(history.now, role);
    const tone = flow > 0 || open > 0 ? "good" : "idle";
    return entry({ tone, name: role === "sip" ? "SIP callers" : "Phones", detail, role, flow });
  });
}

function diameterClients({ peers, history }) {
  const clients = peers.peers.filter((it) => it.protocol === "diameter" && !it.pool);
  const some = (state, what, describe) => {
    const all = clients.filter((it) => it.state === state);
    const more = all.length - MOST_CLIENTS;
    const shown = all.slice(0, MOST_CLIENTS).map((it) => entry({ name: it.name, role: "diameter", ...describe(it) }));
    return [shown, more > 0 && html("p.quiet", `and ${count(more)} more ${what}`)];
  };
  const flow = answerRate(history.now, "diameter");
  return [
    some("open", "clients", (it) => ({ tone: "good", detail: `${it.address} · ${age(it.since)}`, flow })),
    some("refused", "refused", (it) => ({ tone: "wary", detail: `refused ${age(it.since)} ago: ${it.trouble}` })),
  ];
}

function ownRole({ role, listen }, now) {
  const [gauge, noun] = HELD[role] ?? [];
  const figures = [`${rate(answerRate(now, role))}/s`, gauge && counted(now.value(gauge), noun)].filter(Boolean);
  const hasNoStore = role === "hss" && now.value("hss_store_up") === 0;
  const detail = hasNoStore ? "it cannot use its store" : listen.join("\n");
  const element = entry({ tone: hasNoStore ? "bad" : "good", name: ROLES[role] ?? role, detail, figures });
  return having({ "data-role": role }, element);
}

function why({ state, drained, last_outage: outage, trouble }) {
  if (state === "up") return null;
  if (state !== "down") return state;
  const cause = trouble ?? outage?.message;
  return `${drained ? "drained, and " : ""}down${outage ? ` for ${age(outage.at)}` : ""}${cause ? `: ${cause}` : ""}`;
}

function pool({ name, protocol, role, instances }, now) {
  const instance = (it) => {
    const labels = { protocol, pool: name, instance_name: it.name };
    const flow = now.rate("instance_requests_total", labels);
    const mean = now.increase("instance_answer_seconds_total", labels) / now.increase("instance_answers_total", labels);
    const figures = it.state === "down" ? [] : [`${rate(flow)}/s`, latency(mean)];
    return entry({ tone: TONES[it.state] ?? "idle", name: it.name, detail: why(it), figures, role, flow });
  };
  const serving = instances.filter((it) => it.state === "up" || it.state === "ramping").length;
  const title = html("h3", html("bdi", name), html("span.quiet", `${serving} of ${instances.length} in service`));
  return html("div.pool", title, instances.map(instance));
}

export function topology(state) {
  const now = state.history.now;
  const column = (kind, entries, ifNone) => {
    const shown = entries.flat(Infinity).filter(Boolean);
    return html(`div.column.${kind}`, shown.length > 0 ? shown : html("p.quiet", ifNone));
  };
  // In the order of the roles, so that no wires cross.
  const pools = state.health.roles.flatMap(({ role }) => state.pools.filter((it) => it.role === role));
  return [
    column("senders", [sipSenders(state), diameterClients(state)], "No client is connected"),
    column("node", state.health.roles.map((it) => ownRole(it, now))),
    column("pools", pools.map((it) => pool(it, now)), "This node has no pools"),
  ];
}

/** For the entries as they have been laid out within `map`. */
export function wires(map) {
  const origin = map.getBoundingClientRect();
  const node = map.querySelector(".node").getBoundingClientRect();
  const middle = (box) => box.top + box.height / 2 - origin.top;
  const roles = new Map([...map.querySelectorAll("[data-role]")].map((it) => [it.dataset.role, it]));
  return [...map.querySelectorAll("[data-wire]")].map((entry) => {
    const { wire, tone, flow } = entry.dataset;
    if (!roles.has(wire)) return null;
    const box = entry.getBoundingClientRect();
    const [x1, x2] = (box.left < node.left ? [box.right, node.left] : [box.left, node.right]).map((x) => x - origin.left);
    const [y1, y2, bend] = [middle(box), middle(roles.get(wire).getBoundingClientRect()), (x1 + x2) / 2];
    const d = `M${x1},${y1} C${bend},${y1} ${bend},${y2} ${x2},${y2}`;
    return svg("path", { d, class: `${tone}${flow === "true" ? " flowing" : ""}` });
  });
}
