"""The platform behind `ecgjax serve`. docs/serve.md and docs/http.md describe it."""
