// Preloaded: prints the process's peak memory in KiB on stderr as it exits.
import { peakKib } from './peak.js';

process.on('exit', () => console.error(String(peakKib())));
