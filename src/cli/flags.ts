/** Helpers that define and parse the flags of all commands. */
import { type Command, InvalidArgumentError, Option } from 'commander';

export function addCommand(parent: Command, usage: string, description: string, options: readonly Option[]): Command {
  const command = parent.command(usage).description(description);
  for (const option of options) command.addOption(option);
  return command.option('--json', 'print the result as JSON');
}

export const required = (flags: string, description: string): Option =>
  new Option(flags, description).makeOptionMandatory();

export const parsed = <T>(flags: string, description: string, parse: (value: string, earlier: T) => T): Option =>
  new Option(flags, description).argParser(parse);

export const numberLike =
  (pattern: RegExp, expected: string, max = Infinity) =>
  (value: string): number => {
    if (pattern.test(value) && parseFloat(value) <= max) return parseFloat(value);
    throw new InvalidArgumentError(`Expected ${expected}.`);
  };

export function did(value: string): string {
  if (/^did:[a-z\d]+:[\w.:%-]*[\w.%-]$/.test(value)) return value;
  throw new InvalidArgumentError('Expected a DID, such as the one that keygen prints.');
}

/** Parses a repeatable flag. Its environment variable separates the values with commas or spaces. */
export const listOf =
  (parse = (value: string): string => value) =>
  (value: string, earlier: string[] = []): string[] => [
    ...earlier,
    ...value
      .trim()
      .split(/[\s,]+/)
      .map(parse),
  ];

/**
 * `--public-url` becomes `DWN_REPLICA_PUBLIC_URL`. An empty variable counts as none. Commander turns a switch on if
 * its variable merely exists, so one that says no is left unread.
 */
export function fromEnvironment(option: Option): Option {
  const name = `DWN_REPLICA_${option.name().toUpperCase().replaceAll('-', '_')}`;
  const value = process.env[name];
  const isOff =
    value !== undefined && (option.isBoolean() || option.negate ? !/^(1|true|yes|on)$/i.test(value) : value === '');
  return isOff ? option : option.env(name);
}

export const adminToken = (): Option =>
  new Option('--admin-token <token>', 'opens /admin and /metrics; other users can see a flag, so prefer the variable');

export const metricsToken = (): Option => new Option('--metrics-token <token>', 'opens only /metrics');

export const logLevel = (): Option =>
  new Option('--log-level <level>', 'of the JSON log on stderr').choices(['debug', 'info', 'warn', 'error', 'silent']);

export const listening = (): Option[] => [
  required('--port <number>', 'the port to listen on; 0 picks a free one').argParser(
    numberLike(/^\d{1,5}$/, 'a number from 0 to 65535', 65_535),
  ),
  new Option('--host <address>', 'the address to listen on').default('127.0.0.1'),
];
