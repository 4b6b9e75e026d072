"""Runnable studies. Start each from the project root: python -m workflows.NAME --help"""
