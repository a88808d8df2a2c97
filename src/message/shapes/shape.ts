/** Checks of JSON values. They allocate no error text until one fails. */
import { quote } from '../../base/error.js';
import { isObject, type JsonObject } from '../../base/json.js';
import { malformed } from '../refusal.js';

export interface Fault {
  /** The rest of a sentence that starts with the field's name. */
  readonly problem: string;
  readonly code: string;
  /** Filled in on the way out, from the faulty field to the top. */
  readonly path: (string | number)[];
}

/** `strict` refuses fields that an `object` does not list. */
export type Shape = (value: unknown, strict: boolean) => Fault | undefined;
type Fields = Readonly<Record<string, Shape>>;

export function fault(problem: string, code = 'SchemaValidatorFailure'): Fault {
  return { problem, code, path: [] };
}

export function within(key: string | number, found: Fault): Fault {
  found.path.unshift(key);
  return found;
}

/** Throws status 400, with a sentence that names the field, starting from `root`. */
export function checkShape(shape: Shape, value: unknown, root: string, strict = true): void {
  const found = shape(value, strict);
  if (found) throw malformed(found.code, `${root}${found.path.map(pathStep).join('')} ${found.problem}.`);
}

function pathStep(key: string | number): string {
  if (typeof key === 'number') return `[${key}]`;
  return /^[\w$]{1,64}$/.test(key) ? `.${key}` : `[${quote(key)}]`;
}

export function satisfying(what: string, test: (value: unknown) => boolean, code?: string): Shape {
  return (value) => (test(value) ? undefined : fault(`must be ${what}`, code));
}

export const anything: Shape = () => undefined;
export const text = satisfying('a string', (value) => typeof value === 'string');
export const flag = satisfying('true or false', (value) => typeof value === 'boolean');
export const number = satisfying('a number', (value) => typeof value === 'number');

export function atLeast(min: number): Shape {
  return satisfying(`a number of at least ${min}`, (value) => typeof value === 'number' && value >= min);
}

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Shape {
  return satisfying(
    `a whole number from ${min} to ${max}`,
    (value) => typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max,
  );
}

export function matching(what: string, pattern: RegExp, code?: string): Shape {
  return (value) => (typeof value === 'string' && pattern.test(value) ? undefined : fault(`must be ${what}`, code));
}

export function oneOf(...choices: readonly unknown[]): Shape {
  return satisfying(choices.map((choice) => JSON.stringify(choice)).join(' or '), (value) => choices.includes(value));
}

/** `next` sees only values that have the `first` shape. */
export function refine<T = JsonObject>(first: Shape, next: (value: T, strict: boolean) => Fault | undefined): Shape {
  return (value, strict) => first(value, strict) ?? next(value as T, strict);
}

export function either(what: string, ...shapes: readonly Shape[]): Shape {
  return (value, strict) => (shapes.some((shape) => !shape(value, strict)) ? undefined : fault(`must be ${what}`));
}

/** Gives every fault of `shape` this code. */
export function coded(code: string, shape: Shape): Shape {
  return (value, strict) => {
    const found = shape(value, strict);
    return found && { ...found, code };
  };
}

export function list(item: Shape, min = 0, max = Infinity): Shape {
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
export function object(required: Fields, optional: Fields = {}, other?: (key: string) => Shape | undefined): Shape {
  const shapes = new Map(Object.entries({ ...optional, ...required }));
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

const unknownField: Shape = (_, strict) =>
  strict ? fault('is not a known field', 'SchemaValidatorAdditionalPropertyNotAllowed') : undefined;

/** An object whose field names are the user's. */
export function dictionary(entry: Shape, key: Shape = anything): Shape {
  return refine(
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
export function filled(shape: Shape, max = Infinity): Shape {
  return refine(shape, (value) => {
    const size = Object.values(value).filter((field) => field !== undefined).length;
    return size < 1 || size > max ? sizeFault(size, 1, max) : undefined;
  });
}

function sizeFault(size: number, min: number, max: number): Fault {
  return fault(size < min ? 'must not be empty' : `has ${size} entries, over the limit of ${max}`);
}
