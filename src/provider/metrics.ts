import { Registry } from 'prom-client';

export class Metrics {
  /** A part registers its own metrics here. Their labels must take few values. */
  readonly registry = new Registry();
}
