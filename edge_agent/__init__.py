"""The agent on the vehicle. Its interface is the `edge-agent` program and its topics; every module is internal."""

__all__: list[str] = []
