/** Where a provider's parts are put together. */
import { startDelivery } from './delivery.js';
import type { Part, PartContext, StartPart } from './part.js';
import { ServerSyncEngine } from './sync/engine.js';

/** They start in this order, and stop in the opposite one. */
const PARTS: readonly StartPart[] = [(context) => new ServerSyncEngine(context), startDelivery];

export async function startParts(context: PartContext): Promise<Required<Part>> {
  const parts: Part[] = [];
  const stop = async (): Promise<void> => {
    for (const part of parts.toReversed()) await part.stop().catch(context.onError);
  };
  try {
    for (const start of PARTS) parts.push(await start(context));
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    info: Object.fromEntries(parts.flatMap(({ info = {} }) => Object.entries(info))),
    methods: Object.fromEntries(parts.flatMap(({ methods = {} }) => Object.entries(methods))),
    stop,
  };
}
