#!/bin/sh
# Install torch with the given Python. Without an NVIDIA GPU, Linux gets the CPU build:
# the default one there brings gigabytes of CUDA.
set -eu
python=$1
version=2.13.0

if [ "$(uname)" = Linux ] && ! nvidia-smi >/dev/null 2>&1; then
    "$python" -m pip install --quiet "torch==$version+cpu" 2>/dev/null && exit
    "$python" -m pip install --quiet "torch==$version+cpu" \
        --extra-index-url https://download.pytorch.org/whl/cpu && exit
fi
"$python" -m pip install --quiet "torch==$version"
