// The node's counters over the last minute, and the rates and quantiles between two readings.

export const PLACES = 60;
/** A figure is a mean over this many readings, which keeps it from flickering. */
const SMOOTHING = 3;

/** By name, without the prefix. No label of ours holds a quote. */
function parse(text) {
  const series = new Map();
  for (const [, name, labels = "", value] of text.matchAll(/^imsplane_(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
    const pairs = [...labels.matchAll(/(\w+)="([^"]*)"/g)].map((it) => it.slice(1));
    if (!series.has(name)) series.set(name, []);
    series.get(name).push({ labels: Object.fromEntries(pairs), value: Number(value) });
  }
  return series;
}

function sum(reading, name, labels = {}) {
  const wanted = Object.entries(labels);
  const series = reading.get(name)?.filter((it) => wanted.every(([key, value]) => it.labels[key] === value));
  return series?.reduce((total, it) => total + it.value, 0) ?? 0;
}

const uptime = (reading) => sum(reading, "uptime_seconds");

class Interval {
  constructor(first, last) {
    Object.assign(this, { first, last });
  }

  labels(name) {
    return this.last.get(name)?.map((it) => it.labels) ?? [];
  }

  value(name, labels) {
    return sum(this.last, name, labels);
  }

  increase(name, labels) {
    return Math.max(0, sum(this.last, name, labels) - sum(this.first, name, labels));
  }

  /** NaN until there are two readings. */
  rate(name, labels) {
    return this.increase(name, labels) / (uptime(this.last) - uptime(this.first));
  }

  /** Estimated within a bucket, as Prometheus does. NaN if nothing was measured. */
  quantile(histogram, share) {
    const rank = share * this.increase(`${histogram}_count`);
    let [floor, below] = [0, 0];
    for (const { le } of rank > 0 ? this.labels(`${histogram}_bucket`) : []) {
      const [bound, within] = [Number(le), this.increase(`${histogram}_bucket`, { le })];
      if (!Number.isFinite(bound)) return floor;
      if (within >= rank) return floor + ((bound - floor) * (rank - below)) / (within - below);
      [floor, below] = [bound, within];
    }
    return NaN;
  }
}

export class History {
  #readings = [];

  add(text) {
    const [reading, last] = [parse(text), this.#readings.at(-1)];
    // After a restart or a pause, the old readings would make the chart lie.
    const gap = last ? uptime(reading) - uptime(last) : 0;
    this.#readings = gap < 0 || gap > 15 ? [reading] : [...this.#readings.slice(-PLACES), reading];
  }

  get now() {
    return new Interval(this.#readings.at(-1 - SMOOTHING) ?? this.#readings[0], this.#readings.at(-1));
  }

  get whole() {
    return new Interval(this.#readings[0], this.#readings.at(-1));
  }

  /** From each reading to the next, oldest first. */
  get steps() {
    return this.#readings.slice(1).map((reading, index) => new Interval(this.#readings[index], reading));
  }
}
