#!/usr/bin/env node
import { availableParallelism } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import { program } from './program.js';
import { runMain } from './run.js';

// Left to itself, V8 lets the heap grow to four times what is in use.
setFlagsFromString('--heap-growing-percent=100');
// It would also take a batch's objects for long-lived ones, since they outlast a collection, and make them all old.
setFlagsFromString('--no-allocation-site-pretenuring');
// Where no core is free, the collector's helpers only wait for each other.
if (availableParallelism() <= 2) setFlagsFromString('--no-parallel-scavenge');

await runMain(() => program().parseAsync());
