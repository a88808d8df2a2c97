/** Tells whether a connection keeps its session, which LISTEN, our settings and prepared statements all need. */
import { once } from 'node:events';
import type { Client } from 'pg';

const CHANNEL = 'dwn_replica_pooler';
const NOTICE_MS = 5_000;

/** False behind a pooler in transaction or statement mode. `connect` opens a second connection, if one is needed. */
export async function keepsSession(client: Client, connect: () => Promise<Client>): Promise<boolean> {
  const backend = await backendOf(client);
  // PostgreSQL greets with its process id, and a pooler with a number of its own. The types of `pg` leave it out.
  if (backend === (client as unknown as { processID: number }).processID) return true;

  const other = await connect();
  try {
    if ((await backendOf(other)) === backend) return false;
    // A busy pool may have chosen another backend. But it passes no notice to a client that is between transactions.
    await client.query(`LISTEN ${CHANNEL}`);
    const heard = once(client, 'notification', { signal: AbortSignal.timeout(NOTICE_MS) }).then(Boolean, () => false);
    await other.query(`NOTIFY ${CHANNEL}`);
    const isHeard = await heard;
    await client.query(`UNLISTEN ${CHANNEL}`);
    return isHeard;
  } finally {
    await other.end();
  }
}

async function backendOf(client: Client): Promise<number | undefined> {
  return (await client.query<{ pid: number }>('SELECT pg_backend_pid() AS pid')).rows[0]?.pid;
}
