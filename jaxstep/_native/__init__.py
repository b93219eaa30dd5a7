"""Compiles a traced solve to machine code for a CPU, with LLVM. Read the files in this order.

call        the choice between this and XLA, and the primitive that carries it out
parts       the same for stretches of a program that XLA has to compile
machine     what is compiled: JAX functions for the steps of one run
graph       a jaxpr as blocks of simple operations, with the help of `decompositions`,
            `factorisations` and `gamma`, which are plain JAX
forms       what each rule handles
schedule    their order, and which of their results to store
translate   code for a block, from the rules in `elementwise`, `shapes` and `indexing`
arrays      what those rules work on, with `loops`, `memory` and `emitter` beneath
kernel      a function for each stage of the machine
worker      the loop that gives runs to lanes
registry    the machine code's life, with `runtime`, the handler that XLA calls
"""
