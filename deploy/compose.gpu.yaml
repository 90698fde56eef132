# Gives gyre a GPU:  docker compose --file deploy/compose.yaml --file deploy/compose.gpu.yaml up

services:
  gyre:
    # Fail, rather than fall back to the CPU.
    environment: [GYRE_DEVICE=cuda]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]
