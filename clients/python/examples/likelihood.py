"""Scores a text on a diffusion model, under two orders of unmasking at once."""

import asyncio

from gyre_client import AsyncGyre, Diffusion

ORDERS: list[Diffusion] = [{"policy": "left_to_right"}, {"policy": "margin"}]


async def main() -> None:
    async with AsyncGyre() as gyre:
        calls = [gyre.likelihood("The ferry left", " at dawn", diffusion=order) for order in ORDERS]
        for order, reply in zip(ORDERS, await asyncio.gather(*calls), strict=True):
            print(f"{order['policy']}: {reply.logprob:.3f}")


asyncio.run(main())
