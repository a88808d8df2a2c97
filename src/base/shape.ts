/** Shapes: checks of untrusted JSON, from which its type is inferred. They make no error text until one fails. */
import { quote, ReplicaError } from './error.js';
import { isObject, type JsonObject } from './json.js';

export interface Fault {
  /** The rest of a sentence that starts with the field's name. */
  readonly problem: string;
  readonly code: string;
  /** Filled in on the way out, from the faulty field to the top. */
  readonly path: (string | number)[];
}

export interface Shape<T = unknown> {
  /** `strict` refuses fields that an `object` does not list. */
  (value: unknown, strict: boolean): Fault | undefined;
  /** Never set: it carries the type of the values that pass. */
  readonly type?: T;
}

export type Infer<S> = S extends Shape<infer T> ? T : never;
type Fields = Readonly<Record<string, Shape>>;
type Values<F> = { readonly [Key in keyof F]: Infer<F[Key]> };

export function fault(problem: string, code = 'SchemaValidatorFailure'): Fault {
  return { problem, code, path: [] };
}

export function within(key: string | number, found: Fault): Fault {
  found.path.unshift(key);
  return found;
}

/** Returns the value with its type. Otherwise throws status 400, naming the faulty field from `root` down. */
export function checkShape<T>(shape: Shape<T>, value: unknown, root: string, strict = true): T {
  const found = shape(value, strict);
  if (!found) return value as T;
  throw new ReplicaError(found.code, `${root}${found.path.map(pathStep).join('')} ${found.problem}.`, { status: 400 });
}

/** Whether the value has the shape. Unlisted fields are ignored. */
export const hasShape = <T>(shape: Shape<T>, value: unknown): value is T => !shape(value, false);

function pathStep(key: string | number): string {
  if (typeof key === 'number') return `[${key}]`;
  return /^[\w$]{1,64}$/.test(key) ? `.${key}` : `[${quote(key)}]`;
}

export function satisfying<T>(what: string, test: (value: unknown) => boolean, code?: string): Shape<T> {
  return (value) => (test(value) ? undefined : fault(`must be ${what}`, code));
}

export const anything: Shape = () => undefined;
export const text = satisfying<string>('a string', (value) => typeof value === 'string');
export const flag = satisfying<boolean>('true or false', (value) => typeof value === 'boolean');
export const number = satisfying<number>('a number', (value) => typeof value === 'number');

export function atLeast(min: number): Shape<number> {
  return satisfying(`a number of at least ${min}`, (value) => typeof value === 'number' && value >= min);
}

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Shape<number> {
  return satisfying(
    `a whole number from ${min} to ${max}`,
    (value) => typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max,
  );
}

export function matching(what: string, pattern: RegExp, code?: string): Shape<string> {
  return (value) => (typeof value === 'string' && pattern.test(value) ? undefined : fault(`must be ${what}`, code));
}

export function oneOf<const T extends readonly unknown[]>(...choices: T): Shape<T[number]> {
  return satisfying(choices.map((choice) => JSON.stringify(choice)).join(' or '), (value) => choices.includes(value));
}

/** `next` sees only values that have the `first` shape. */
export function refine<T>(first: Shape<T>, next: (value: NoInfer<T>, strict: boolean) => Fault | undefined): Shape<T> {
  return (value, strict) => first(value, strict) ?? next(value as T, strict);
}

export function either<S extends readonly Shape[]>(what: string, ...shapes: S): Shape<Infer<S[number]>> {
  return (value, strict) => (shapes.some((shape) => !shape(value, strict)) ? undefined : fault(`must be ${what}`));
}

/** Gives every fault of `shape` this code. */
export function coded<T>(code: string, shape: Shape<T>): Shape<T> {
  return (value, strict) => {
    const found = shape(value, strict);
    return found && { ...found, code };
  };
}

export function list<T>(item: Shape<T>, min = 0, max = Infinity): Shape<readonly T[]> {
  return (value, strict) => {
    if (!Array.isArray(value)) return fault('must be a list');
    if (value.length < min || value.length > max) return sizeFault(value.length, min, max);
    for (let at = 0; at < value.length; at++) {
      const found = item(value[at], strict);
      if (found) return within(at, found);
    }
    return undefined;
  };
}

/** `other` gives the shape of a field that is not listed, or `undefined` if there is no such field. */
export function object<R extends Fields, O extends Fields = Record<never, Shape>>(
  required: R,
  optional?: O,
  other?: (key: string) => Shape | undefined,
): Shape<Values<R> & Partial<Values<O>>> {
  const shapes = new Map<string, Shape>(Object.entries({ ...optional, ...required }));
  const requiredKeys = Object.keys(required);
  return (value, strict) => {
    if (!isObject(value)) return fault('must be an object');
    for (const key of requiredKeys) if (value[key] === undefined) return within(key, fault('is missing'));
    for (const key in value) {
      const field = value[key];
      if (field === undefined) continue;
      const shape = shapes.get(key) ?? other?.(key) ?? unknownField;
      const found = shape(field, strict);
      if (found) return within(key, found);
    }
    return undefined;
  };
}

/** An object with these fields, whose other fields the reader checks as it uses them. */
export const open = <R extends Fields>(required: R): Shape<Values<R> & JsonObject> =>
  object(required, {}, () => anything);

const unknownField: Shape = (_, strict) =>
  strict ? fault('is not a known field', 'SchemaValidatorAdditionalPropertyNotAllowed') : undefined;

/** An object whose field names are the user's. */
export function dictionary<T>(entry: Shape<T>, key: Shape = anything): Shape<Readonly<Record<string, T>>> {
  return refine<Readonly<Record<string, T>>>(
    object({}, {}, () => entry),
    (value, strict) => {
      for (const name in value) {
        const found = key(name, strict);
        if (found) return within(name, found);
      }
      return undefined;
    },
  );
}

/** An object with at least one field, and at most `max`. */
export function filled<T extends object>(shape: Shape<T>, max = Infinity): Shape<T> {
  return refine(shape, (value) => {
    const size = Object.values(value).filter((field) => field !== undefined).length;
    return size < 1 || size > max ? sizeFault(size, 1, max) : undefined;
  });
}

function sizeFault(size: number, min: number, max: number): Fault {
  return fault(size < min ? 'must not be empty' : `has ${size} entries, over the limit of ${max}`);
}
