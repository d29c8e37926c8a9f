"""The arq worker, its jobs and its schedules."""

from compat import keep_released_names

keep_released_names(__name__)
