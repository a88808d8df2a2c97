import { type Command, Option } from 'commander';
import { adminToken, fromEnvironment, limitOptions } from './serve-flags.js';
import type { AdminFlags } from './tenant.js';

export function addTenantCommands(group: Command, did: (value: string) => string): void {
  const command = (name: string, description: string, own: Option[] = []): Command => {
    const reach = [new Option('--url <url>', 'of the provider'), adminToken()];
    return [...reach.map((option) => fromEnvironment(option.makeOptionMandatory())), ...own]
      .reduce((built, option) => built.addOption(option), group.command(name).description(description))
      .option('--json', 'print the result as JSON');
  };

  for (const [action, description, own] of [
    ['add', 'host a DID, also one that was suspended or removed', limitOptions({ orDefault: true })],
    ['limit', "change a tenant's quota or rate", limitOptions({ orDefault: true })],
    ['suspend', 'refuse all requests for a tenant, and keep its data', []],
    ['remove', 'stop hosting a tenant', [new Option('--erase', 'also delete its data')]],
    ['show', "show a tenant's state, limits and usage", []],
  ] as const) {
    command(action, description, [...own])
      .argument('<did>', 'the tenant', did)
      .action(async (tenant: string, flags: AdminFlags) =>
        (await import('./tenant.js')).changeTenant(action, tenant, flags),
      );
  }
  command('list', 'list the tenants and their states').action(async (flags: AdminFlags) =>
    (await import('./tenant.js')).listTenants(flags),
  );
}
