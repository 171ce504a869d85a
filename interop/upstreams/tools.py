"""An MCP server with two tools."""

from mcp.server.mcpserver import MCPServer

server = MCPServer("tools")


@server.tool()
def search_books(title: str) -> str:
    return f"found {title}"


@server.tool()
def delete_books() -> str:
    return "deleted"


app = server.streamable_http_app()
