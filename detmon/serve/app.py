from fastapi import FastAPI

from detmon.live import Live


def create_app(live: Live) -> FastAPI:
    app = FastAPI(docs_url=None, redoc_url=None)
    app.get("/healthz")(lambda: {"alive": live.alive()})
    return app
