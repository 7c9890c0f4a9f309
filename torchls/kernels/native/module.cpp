// The extension that tells what this CPU can run. Each operation has one of its own.
#include "binding.h"

namespace torchls {
namespace {

PyObject* vector_bytes(PyObject*, PyObject*) {
    PyObject* table = PyDict_New();
    for (const auto& [name, size] : usable_instruction_sets()) {
        PyObject* bytes = table ? PyLong_FromLong(size) : nullptr;
        if (!bytes || PyDict_SetItemString(table, name, bytes) != 0) Py_CLEAR(table);
        Py_XDECREF(bytes);
    }
    return table;
}

}  // namespace

TORCHLS_MODULE({"vector_bytes", vector_bytes, METH_NOARGS,
                "The vector size of each instruction set that this CPU can run, widest first."})

}  // namespace torchls
