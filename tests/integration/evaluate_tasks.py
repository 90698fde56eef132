"""Runs lm-eval on the tasks in a folder, against each server given, and prints its results.

Its command line would first index the thousands of tasks that it ships with.
"""

import json
import sys

import lm_eval
from lm_eval.tasks import TaskManager

folder, *servers = sys.argv[1:]
tasks = TaskManager(include_path=folder, include_defaults=False)
reports = [
    lm_eval.simple_evaluate(
        model="local-completions",
        model_args=server,
        tasks=tasks.all_tasks,
        task_manager=tasks,
        bootstrap_iters=0,
        torch_random_seed=None,
    )
    for server in servers
]
print(json.dumps([{key: report[key] for key in ("results", "samples")} for report in reports]))
