"""Run folders, ParaView files, figures and reports."""
