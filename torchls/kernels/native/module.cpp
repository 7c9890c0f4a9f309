// The extension module. It takes plain buffers and does not link against torch, so one build
// serves every torch version.
#include "binding.h"

namespace torchls {
namespace {

// The instruction sets that this CPU can run, widest first.
std::vector<const InstructionSet*> usable_instruction_sets() {
    std::vector<const InstructionSet*> usable;
#ifdef TORCHLS_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
            usable.push_back(&avx512);
        }
        usable.push_back(&avx2);
    }
#endif
    usable.push_back(&portable);
    return usable;
}

PyObject* vector_bytes(PyObject*, PyObject*) {
    PyObject* table = PyDict_New();
    for (const InstructionSet* set : usable_instruction_sets()) {
        PyObject* bytes = table ? PyLong_FromLong(set->vector_bytes) : nullptr;
        if (!bytes || PyDict_SetItemString(table, set->name, bytes) != 0) Py_CLEAR(table);
        Py_XDECREF(bytes);
    }
    return table;
}

template <void (*binding)(const Arguments&)>
PyObject* call(PyObject*, PyObject*, PyObject* keywords) {
    try {
        binding(Arguments(keywords));
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    } catch (const std::exception& error) {
        PyErr_SetString(PyExc_ValueError, error.what());
        return nullptr;
    }
    Py_RETURN_NONE;
}

template <void (*binding)(const Arguments&)>
PyMethodDef method(const char* name, const char* doc) {
    const auto function = reinterpret_cast<void (*)()>(call<binding>);
    return {name, reinterpret_cast<PyCFunction>(function), METH_VARARGS | METH_KEYWORDS, doc};
}

PyMethodDef methods[] = {
    {"vector_bytes", vector_bytes, METH_NOARGS,
     "The vector size of each instruction set that this CPU can run, widest first."},
    method<bind_solve_rows>("solve_rows", "Solve the ridge problem of each sparse row, in place."),
    method<bind_lay_out_stripe>("lay_out_stripe", "Sort some users' ratings into shuffled blocks."),
    method<bind_step_stripes>("step_stripes", "Take a gradient step on each rating, in place."),
    {},
};

PyModuleDef module = {PyModuleDef_HEAD_INIT, "_cpu", "The native CPU kernels.", 0, methods};

}  // namespace

const InstructionSet& Arguments::instruction_set() const {
    PyObject* name = find("instruction_set");
    for (const InstructionSet* set : usable_instruction_sets()) {
        if (PyUnicode_Check(name) && PyUnicode_CompareWithASCIIString(name, set->name) == 0) {
            return *set;
        }
    }
    throw std::invalid_argument("this CPU cannot run that instruction set");
}

}  // namespace torchls

PyMODINIT_FUNC PyInit__cpu() { return PyModule_Create(&torchls::module); }
