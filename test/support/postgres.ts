import { afterAll, beforeAll } from 'vitest';
import { hasPostgres, startPostgres } from './postgres-server.js';
import { describeIf } from './shared.js';

export { PASSWORD } from './postgres-server.js';

/** A suite with a PostgreSQL of its own. `body` gets what `startPostgres` gives, for use inside tests and hooks. */
export function describePostgres(title, body) {
  describeIf(hasPostgres, 'PostgreSQL', title, () => {
    const postgres = {};
    beforeAll(async () => void Object.assign(postgres, await startPostgres()));
    afterAll(() => postgres.close?.());
    body(postgres);
  });
}
