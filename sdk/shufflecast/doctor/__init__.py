"""Diagnosis: what `shufflecast doctor` runs. Not public.

`facts` reads this host and `host` judges it; `survey` measures a group and `paths` judges that;
`ways` says how messages would cross it. The judges are pure functions. Nothing here changes a
setting: each finding names the command that does.
"""
