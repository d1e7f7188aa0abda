"""The voltages of pandapower's own 33-bus case, for rows of (load, solar, four reactive powers) on standard input.

pandapower needs an older pandas than tvsim, so this runs in an environment of its own.
"""

import json
import sys

import pandapower
import pandapower.networks

net = pandapower.networks.case33bw()
for bus in (14, 18, 25, 33):
    pandapower.create_sgen(net, bus - 1, p_mw=0.0)
voltages = []
for load, solar, *x in json.load(sys.stdin):
    net.load["scaling"], net.sgen["p_mw"], net.sgen["q_mvar"] = load, solar, x
    pandapower.runpp(net, tolerance_mva=1e-10, numba=False)
    voltages.append(net.res_bus["vm_pu"].tolist()[1:])
print(json.dumps(voltages))
