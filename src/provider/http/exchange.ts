import type { IncomingMessage, ServerResponse } from 'node:http';
import { fromUtf8 } from '../../base/bytes.js';
import { readBody } from '../../net/http/body.js';
import type { Server } from '../../wire/server/server.js';
import type { Client, Edge } from './edge.js';
import type { Inspector } from '../inspector/inspector.js';
import type { Metrics } from '../metrics.js';
import type { ServiceOptions } from '../options.js';
import type { OwnEndpoints } from './own-endpoints.js';
import type { Registrar } from '../registration/registrar.js';
import type { TenantAdmin } from '../tenants/admin.js';

/** What the routes answer from. */
export interface Site {
  readonly rpc: Server;
  readonly edge: Edge;
  readonly endpoints: OwnEndpoints;
  readonly admin: TenantAdmin;
  readonly inspector: Inspector;
  readonly registrar: Registrar | undefined;
  readonly metrics: Metrics;
  readonly options: ServiceOptions;
  readonly info: (client: Client) => object;
  /** Why the provider should get no traffic, if so. */
  readonly trouble: () => Promise<string | undefined>;
  readonly onError: (error: unknown) => void;
}

export interface Exchange {
  readonly site: Site;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly client: Client;
  /** What stood for `:did` in the route's path. */
  readonly did: string;
  readonly query: URLSearchParams;
}

export interface Route {
  readonly method: string;
  readonly path: string;
  /** Without one, the route is public. The admin token also opens the metrics. */
  readonly token?: 'admin' | 'metrics';
  /** Part of the provider's own page, so CORS has no say: browsers name an origin also for a page's own modules. */
  readonly isPage?: true;
  /** Without the option that it needs, the path is unknown, and so is an app's own. */
  readonly needs?: keyof ServiceOptions;
  readonly answer: (exchange: Exchange) => void | Promise<void>;
}

export function sendJson(response: ServerResponse, status: number, value: object): void {
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(value));
}

/** An empty body counts as `{}`. One that is too long leaves the connection open, for the refusal. */
export async function jsonBodyOf(request: IncomingMessage, maxBytes: number): Promise<unknown> {
  return JSON.parse(fromUtf8(await readBody(request.iterator({ destroyOnReturn: false }), maxBytes)) || '{}');
}
