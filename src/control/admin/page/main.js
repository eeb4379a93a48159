// Asks the node again and again, and asks the reader for the token if the node wants it.

import { counted, show, span } from "./draw.js";
import { isCfs, panels, traffic } from "./panels.js";
import { History } from "./series.js";
import { topology, wires } from "./topology.js";

const TIMEOUT = 10000;

const element = (id) => document.getElementById(id);
const state = { health: null, pools: [], peers: { peers: [], total: 0 }, orders: [], nodes: [], history: new History() };
let isLocked = false;

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function ask(path) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT) });
  if (!response.ok) throw new Refusal(response.status, (await response.json()).message);
  return path === "metrics" ? response.text() : response.json();
}

function announce(tone, text) {
  element("verdict").className = `pill ${tone}`;
  show(element("verdict"), [new Text(text)]);
}

function verdict({ health, pools }) {
  const down = pools.flatMap((it) => it.instances).filter((it) => it.state === "down").length;
  if (!health.ready) return ["bad", `Not ready: ${health.problems.join("; ")}`];
  return down > 0 ? ["wary", `Ready, with ${counted(down, "instance")} down`] : ["good", "Ready"];
}

function draw() {
  const { name, version, uptime_seconds: uptime } = state.health;
  document.title = `${name ?? location.host} · imsplane`;
  show(element("name"), [new Text(name ?? location.host)]);
  show(element("about"), [new Text(`imsplane ${version} · up for ${span(uptime)}`)]);
  announce(...verdict(state));
  Object.assign(element("live"), { hidden: false, className: "" });
  element("gate").hidden = true;
  show(element("traffic"), traffic(state));
  show(element("topology"), topology(state));
  show(element("panels"), panels(state));
  drawWires();
}

function drawWires() {
  if (!element("live").hidden) show(element("wires"), wires(element("topology")));
}

function lock({ status, message }) {
  const isFirstAsking = status === 401 && !sessionStorage.getItem("token");
  sessionStorage.removeItem("token");
  isLocked = true;
  announce("idle", "Locked");
  element("refusal").textContent = isFirstAsking ? "" : message;
  [element("live").hidden, element("gate").hidden] = [true, false];
  element("token").focus();
}

async function readNode() {
  try {
    const [health, { pools }, metrics] = await Promise.all(["v1/health", "v1/pools", "metrics"].map(ask));
    Object.assign(state, { health, pools });
    state.history.add(metrics);
  } catch (error) {
    if (error.status === 401 || error.status === 403) return lock(error);
    element("live").className = "stale";
    return announce("bad", "The node does not answer");
  }
  draw();
}

async function readPeers() {
  // `readNode` reports a node that refuses, or that has gone.
  state.peers = await ask("v1/peers").catch(() => state.peers);
}

async function readStore() {
  if (!state.health || !isCfs(state.health)) return;
  try {
    Object.assign(state, await ask("v1/orders"), await ask("v1/nodes"), { storeError: null });
  } catch (error) {
    state.storeError = error instanceof Refusal ? error.message : "The store does not answer";
  }
}

/** Each has a loop of its own, so that a slow store holds up nothing else. */
async function repeat(read, pause) {
  for (;;) {
    if (!isLocked && !document.hidden) await read();
    await new Promise((resume) => setTimeout(resume, pause));
  }
}

element("gate").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", element("token").value.trim());
  element("token").value = "";
  isLocked = false;
  readPeers();
});
addEventListener("resize", drawWires);
repeat(readPeers, 3000);
repeat(readNode, 1000);
repeat(readStore, 2000);
