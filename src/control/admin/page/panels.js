// The cards around the topology.

import { age, bar, count, counted, dot, html, latency, percent, rate, sparkline } from "./draw.js";
import { PLACES } from "./series.js";
import { ROLES } from "./topology.js";

const MOST_DROPS = 6;
const ENDED_ORDERS = 2;
const BUSY = 0.8;

// A SIP 4xx is as often a challenge or a busy callee as a fault.
const PROTOCOLS = [
  { protocol: "diameter", title: "Diameter", tones: { "2xxx": "good", "3xxx": "bad", "4xxx": "wary", "5xxx": "wary" } },
  { protocol: "sip", title: "SIP", tones: { "2xx": "good", "5xx": "bad" } },
];

const card = (title, aside, ...body) => html("section.card", html("h2", title, aside && html("span.quiet", aside)), body);
const line = (...cells) => html("div.line", cells);

export function traffic({ history }) {
  const { now, steps } = history;
  const present = PROTOCOLS.filter(({ protocol }) => now.labels(`${protocol}_results_total`).length > 0);
  return present.map(({ protocol, title, tones }) => {
    const [results, times] = [`${protocol}_results_total`, `${protocol}_answer_seconds`];
    const figure = (value, caption) => html("div.figure", html("strong", value), html("span.quiet", caption));
    const classes = [...new Set(now.labels(results).map((it) => it.class))];
    const seen = classes.map((name) => [name, now.rate(results, { class: name })]).filter((it) => it[1] > 0);
    const shares = seen.map(([name, value]) => html("span.share", dot(tones[name] ?? "idle"), `${name} ${rate(value)}/s`));
    const figures = html(
      "div.headline",
      figure(rate(now.rate(results)), "answers a second"),
      figure(latency(now.quantile(times, 0.5)), "median"),
      figure(latency(now.quantile(times, 0.99)), "99th percentile"),
    );
    return card(title, shares, figures, sparkline(steps.map((it) => it.rate(results)), PLACES));
  });
}

function cores({ health }) {
  const lines = health.workers.map(({ worker, core, load }) => {
    const name = core === null ? `Worker ${worker}` : `Core ${core}`;
    return line(html("span", name), bar(load, load < BUSY ? "plain" : "wary"), html("span.number", percent(load)));
  });
  return card("Core load", "time in turns that had work", html("div.gauges", lines));
}

function drops({ history: { whole } }) {
  const all = whole.labels("drops_total").map((it) => ({ ...it, total: whole.increase("drops_total", it) }));
  const worst = all.filter((it) => it.total > 0).sort((a, b) => b.total - a.total).slice(0, MOST_DROPS);
  const lines = worst.map(({ stage, reason, total }) =>
    line(html("span", reason.replaceAll("_", " "), html("span.quiet", ` · ${stage}`)), html("span.number", count(total))),
  );
  return card("Drops", "in the last minute", lines.length > 0 ? lines : html("p.quiet", "None"));
}

function transfer({ id, state, drain, from, to, planned, moved, stayed, gone, ended }) {
  const targets = to.map((it) => it.node.name).join(", ");
  const title = `${drain ? "Drain" : "Transfer from"} ${from.name}${targets && ` to ${targets}`}`;
  const progress = `${count(moved)} of ${count(planned)} moved${stayed > 0 ? `, ${count(stayed)} stayed` : ""}`;
  return html(
    "div.transfer",
    line(html("bdi", title), html("span.number", progress)),
    !ended && bar((moved + stayed + gone) / (planned || 1), "plain"),
    html("p.quiet", `Order ${id} · ${state}${ended ? ` ${age(ended)} ago` : ""}`),
  );
}

function transfers({ orders, storeError }) {
  const open = orders.filter((it) => !it.ended);
  const shown = [...open, ...orders.filter((it) => it.ended).slice(0, ENDED_ORDERS)];
  const body = shown.length > 0 ? shown.map(transfer) : html("p.quiet", "None has been ordered");
  return card("Transfers", `${open.length} running`, storeError && html("p.bad", storeError), body);
}

function coreNodes({ nodes }) {
  const lines = nodes.map(({ node, health, draining, users }) => {
    const tone = { up: draining ? "wary" : "good", down: "bad" }[health] ?? "idle";
    const facts = [ROLES[node.role], health !== "up" && health, draining && "draining"].filter(Boolean);
    const name = html("span", dot(tone), html("bdi", node.name), html("span.quiet", ` · ${facts.join(", ")}`));
    return line(name, ["pcscf", "scscf"].includes(node.role) && html("span.number", counted(users, "user")));
  });
  return card("Nodes of the core", null, lines);
}

export const isCfs = (health) => health.roles.some((it) => it.role === "cfs");

export function panels(state) {
  return [cores, drops, ...(isCfs(state.health) ? [transfers, coreNodes] : [])].map((panel) => panel(state));
}
