"""Dose-response curves and MCP-Mod."""
