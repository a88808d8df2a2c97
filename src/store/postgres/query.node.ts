import type { ClientBase } from 'pg';

export interface Statement {
  readonly name: string;
  readonly text: string;
}

export type Query = <Row extends unknown[]>(statement: Statement, values: unknown[]) => Promise<Row[]>;

export const queryOn =
  (client: ClientBase): Query =>
  async <Row extends unknown[]>(statement: Statement, values: unknown[]) =>
    (await client.query<Row>({ ...statement, values, rowMode: 'array' })).rows;
