// What the console reads of the API.

interface JSON {
  rawJSON?(text: string): unknown;
}

interface QueueStatus {
  state: string;
  pending: number | null;
  lag_seconds: number;
  problem?: string | null;
  delivered?: number;
  dead_letters?: number;
  site?: string;
  destination?: string;
  origin?: string;
  repair?: { running: { region: string; done: number; differences: number } | null };
}

interface Status {
  site: string;
  member: string;
  problems: string[];
  regions: string[];
  senders: Record<string, QueueStatus>;
  listeners: Record<string, QueueStatus>;
  sources: Record<string, QueueStatus>;
  subscriptions: Record<string, QueueStatus>;
  members: {
    name: string;
    state: string;
    role: string;
    standing: string;
    zone: string | null;
    url: string;
    copies: number;
    leads: number;
    differences: string[];
  }[];
  shards: {
    shard: string;
    state: string;
    leader: string | null;
    log_bytes: number;
    problem: string | null;
    copies: { member: string; state: string }[];
  }[];
}

interface KnownSite {
  name: string;
  sends_to: string[] | null;
  links: Record<string, string>;
  retired_by: string[];
}

interface Region {
  name: string;
  type: string;
  resolver: string;
  entries: number | null;
  tombstones: number | null;
  conflicts: number | null;
}

/** A page of the console. It is told of every new status while it is shown. */
interface Page {
  node: HTMLElement;
  update(status: Status): void;
  leave?(): void;
}
