"""`python -m coinslot.local.simulator --port N`: the simulator as a process of its own."""

import argparse
import sys

from aiohttp import web
from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from coinslot.chassis.clock import Clock
from coinslot.local.simulator import Simulator, examples


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="COINSLOT_", allow_inf_nan=False)

    gpu_api_key: str = Field(min_length=1)
    simulator_warmup_seconds: float = Field(default=2.0, ge=0)
    simulator_scaledown_seconds: float = Field(default=600.0, gt=0)


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate the GPU backend on 127.0.0.1.")
    parser.add_argument("--port", type=int, required=True)
    port = parser.parse_args().port
    try:
        settings = Settings()
    except ValidationError as error:
        fault = error.errors()[0]
        sys.exit(f"COINSLOT_{str(fault['loc'][0]).upper()}: {fault['msg']}")

    simulator = Simulator(
        settings.gpu_api_key,
        Clock(),
        warmup_seconds=settings.simulator_warmup_seconds,
        scaledown_window_seconds=settings.simulator_scaledown_seconds,
    )
    app = simulator.app()
    app.add_routes(examples.ROUTES)
    try:
        web.run_app(
            app,
            host="127.0.0.1",
            port=port,
            shutdown_timeout=0.5,
            access_log=None,
            print=None,
        )
    except (OSError, OverflowError) as error:
        sys.exit(f"The simulator cannot listen on port {port}: {error}")


if __name__ == "__main__":
    main()
