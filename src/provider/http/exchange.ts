import type * as http from '../../net/http/router.node.js';
import type { Server } from '../../wire/server/server.js';
import type { Client, Edge } from './edge.js';
import type { Inspector } from '../inspector/inspector.js';
import type { Metrics } from '../metrics.js';
import type { ServiceOptions } from '../options.js';
import type { OwnEndpoints } from './own-endpoints.js';
import type { Registrar } from '../registration/registrar.js';
import type { TenantAdmin } from '../tenants/admin.js';

/** The provider's parts that the routes use. */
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

export interface Exchange extends http.Exchange {
  readonly site: Site;
  /** The value of `:did` in the route's path. */
  readonly did: string;
}

export interface Route extends http.Route<Exchange> {
  /** Exempts the provider's own page from CORS, since browsers also send an origin for a page's own modules. */
  readonly isPage?: true;
  /** The option that enables the route. Without it the path is unknown, and left to the app. */
  readonly needs?: keyof ServiceOptions;
}
