"""What LLVM does for the writer: static single assignment, verification and bitcode.

Both libraries are imported on first use, since most users of the formats need neither.
"""


def in_registers(text: str) -> str:
    """The module, verified, with phi nodes in place of its `alloca`, `load` and `store`.

    The adaptive profile allows those three only for arrays. LLVM's pass SROA removes them and
    changes nothing else. Other passes would bring in instructions that the profile lacks.
    """
    from llvmlite import binding

    binding.initialize_native_target()
    machine = binding.Target.from_default_triple().create_target_machine()
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    with binding.create_context() as context, binding.parse_assembly(text, context) as module:
        module.verify()
        passes.run(module, builder)
        lines = str(module).splitlines(keepends=True)
    return "".join(x for x in lines if not x.startswith(("; ModuleID", "source_filename"))).lstrip()


def bitcode(text: str) -> bytes:
    """The module as bitcode.

    It comes from pyqir, the QIR Alliance's library. llvmlite follows the newest LLVM, whose
    bitcode an older reader need not take.
    """
    import pyqir

    return pyqir.Module.from_ir(pyqir.Context(), text).bitcode
