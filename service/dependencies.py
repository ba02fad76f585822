"""What routes ask for. These are coroutines because FastAPI sends plain functions to a thread."""

from typing import Annotated

from fastapi import Depends, Request

from service.context import Services, services_of


async def _services(request: Request) -> Services:
    return services_of(request)


def owner_of(request: Request) -> str:
    """The mark on the caller's rows, which the gateway has found."""
    owner: str = request.scope["tvcm.owner"]
    return owner


async def _owner(request: Request) -> str:
    return owner_of(request)


ServicesDep = Annotated[Services, Depends(_services)]
OwnerDep = Annotated[str, Depends(_owner)]
