import { beforeEachNote } from './terminal.js';

export interface ProgressBar {
  /** Updates the bar. `fraction` is absent where the total is not known. */
  show(text: string, fraction?: number): void;
  hide(): void;
}

const STEPS = 1_000;

/** Draws on stderr, and only if that is a terminal. */
export async function progressBar(): Promise<ProgressBar> {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return { show() {}, hide() {} };
  const { default: library } = await import('cli-progress');
  const bar = new library.SingleBar({
    stream: process.stderr,
    clearOnComplete: true,
    // Cuts a long line, and leaves the terminal's own modes alone: a killed process could not restore them.
    linewrap: true,
    barsize: 24,
    barCompleteChar: '█',
    barIncompleteChar: '░',
    format: (options, { progress }, { text, isKnown }: { text: string; isKnown: boolean }) =>
      isKnown ? `${library.Format.BarFormat(progress, options)} ${Math.floor(progress * 100)}%  ${text}` : text,
  });
  beforeEachNote(() => bar.stop());
  return {
    show(text, fraction) {
      const payload = { text, isKnown: fraction !== undefined };
      if (bar.isActive) bar.update((fraction ?? 0) * STEPS, payload);
      else bar.start(STEPS, (fraction ?? 0) * STEPS, payload);
    },
    hide: () => bar.stop(),
  };
}
