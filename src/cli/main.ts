#!/usr/bin/env node
import { setFlagsFromString } from 'node:v8';
import { program } from './program.js';
import { runMain } from './run.js';

// Left to itself, V8 lets the heap grow to four times what is in use.
setFlagsFromString('--heap-growing-percent=100');
// It would also take a batch's objects for long-lived ones, since they outlast a collection, and make them all old.
setFlagsFromString('--no-allocation-site-pretenuring');

await runMain(() => program().parseAsync());
