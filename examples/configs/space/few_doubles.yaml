_target_: own_space.FewDoubles
limit: 1
