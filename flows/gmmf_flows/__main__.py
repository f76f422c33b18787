from gmmf_flows.cli import main

main()
