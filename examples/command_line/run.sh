#!/bin/sh
# Run this in its own folder. The keyword argument of `build` has become a flag.
iqi-sionna ber --receiver differential,whitening:build --strength 0.5,1 --rx-iqi moderate \
    --snr-db 10:5:25 --blocks 40 --warmup-blocks 0 --frames 400 --workers 2 --out results/whitening
