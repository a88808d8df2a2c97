/** What every command prints with, and is stopped by. */
import { ReplicaError } from '../../base/error.js';

export interface Printing {
  readonly json?: boolean;
}

/** Exits with 2. */
export const usageError = (message: string): ReplicaError => new ReplicaError('Usage', message);

export const OUTPUT_CLOSED = new ReplicaError('OutputClosed', 'Nothing reads the output any more.');

let printed = false;
export const hasPrinted = (): boolean => printed;

/** Resolves once stdout has taken it, which is the back-pressure. */
export function print(text: string | Uint8Array): Promise<void> {
  printed = true;
  return new Promise((resolve, reject) => {
    process.stdout.write(text, (error?: NodeJS.ErrnoException | null) => {
      if (!error) resolve();
      else if (error.code === 'EPIPE') reject(OUTPUT_CLOSED);
      else reject(new ReplicaError('OutputFailed', `Cannot write the output: ${systemCause(error)}.`));
    });
  });
}

/** A command's outcome. Its exit code stands even if nobody reads this. */
export async function printResult({ json }: Printing, value: object, lines: readonly string[]): Promise<void> {
  await print(`${json ? JSON.stringify(value) : lines.join('\n')}\n`).catch((error: unknown) => {
    if (error !== OUTPUT_CLOSED) throw error;
  });
}

export function printListening(flags: Printing, url: string): Promise<void> {
  if (flags.json) note(`listening on ${url}`);
  return printResult(flags, { url }, [`listening on ${url}`]);
}

let makeRoom = (): void => undefined;

/** A progress bar wipes the line that it started on, so it has to leave before a note and start again below. */
export function beforeEachNote(hideBar: () => void): void {
  makeRoom = hideBar;
}

/** A line on stderr. */
export function note(line: string): void {
  makeRoom();
  process.stderr.write(`${plain(line)}\n`);
}

/** A peer's words may reach the terminal inside a cause, and must not steer it. */
export function plain(line: string): string {
  return line.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, '\ufffd');
}

/** A whole number with commas. `toLocaleString` takes longer to load its data than some commands take. */
export const grouped = (amount: number): string => String(amount).replace(/\B(?=(\d{3})+$)/g, ',');

export const count = (amount: number, noun: string): string => `${grouped(amount)} ${noun}${amount === 1 ? '' : 's'}`;

const SYSTEM_CAUSES = new Map([
  ['ENOENT', 'there is no such file or folder'],
  ['ENOTDIR', 'part of its path is not a folder'],
  ['EISDIR', 'it is a folder'],
  ['EEXIST', 'it exists already'],
  ['EACCES', 'this user is not allowed to'],
  ['EPERM', 'this user is not allowed to'],
  ['EROFS', 'the disk is read-only'],
  ['ENOSPC', 'the disk is full'],
  ['EDQUOT', 'the disk is full'],
  ['EFBIG', 'the file may not grow any larger'],
]);

export function systemCause(error: unknown): string {
  const { code = '', message } = error as NodeJS.ErrnoException;
  return SYSTEM_CAUSES.get(code) ?? plain(message);
}

/** Aborts at the first SIGINT or SIGTERM. A second one ends the process at once, which loses nothing either. */
export function stopSignal(): AbortSignal {
  const stop = new AbortController();
  const names = ['SIGINT', 'SIGTERM'] as const;
  const stopped = (): void => {
    for (const name of names) process.off(name, stopped);
    stop.abort(new ReplicaError('Interrupted', 'Stopped before the end; nothing that was stored is lost.'));
  };
  for (const name of names) process.on(name, stopped);
  return stop.signal;
}
