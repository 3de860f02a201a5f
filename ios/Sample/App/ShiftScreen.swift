import Fieldpass
import SwiftUI

/// Who has the phone: signing in and out, PINs, and handing it over.
struct ShiftScreen: View {
  private enum PinPurpose {
    case setting
    case switching(to: Operator)
  }

  let model: MetersModel
  let status: Status
  @State private var pinPurpose: PinPurpose?
  @State private var isSigningOut = false

  var body: some View {
    VStack(alignment: .leading, spacing: 20) {
      if let pinPurpose {
        pad(for: pinPurpose)
        Button("Cancel") { self.pinPurpose = nil }
      } else {
        choices
      }
    }
    // Signing in again needs a network, so a slip of the glove must not sign anyone out.
    .confirmationDialog("Signing in again needs a signal.", isPresented: $isSigningOut, titleVisibility: .visible) {
      Button("Sign out", role: .destructive) { model.start { try await $0.signOut() } }
    }
  }

  @ViewBuilder
  private var choices: some View {
    if let person = status.current, status.state == .active || status.state == .grace {
      Text("Signed in as \(person.name)")
      if person.hasPin { Button("Lock") { model.start { try await $0.lock() } } }
      Button(person.hasPin ? "Change PIN" : "Set a PIN") { pinPurpose = .setting }
    }
    ForEach(status.operators.filter { $0.email != status.current?.email }, id: \.email) { person in
      Button("Change to \(person.name)") {
        if person.hasPin {
          pinPurpose = .switching(to: person)
        } else {
          model.start { try await $0.switchOperator(to: person.email) }
        }
      }
    }
    Button("Sign in") { model.start { try await $0.signIn() } }
    if status.current != nil { Button("Sign out") { isSigningOut = true } }
  }

  @ViewBuilder
  private func pad(for purpose: PinPurpose) -> some View {
    switch purpose {
    case .setting:
      PinPad(title: "Choose a PIN") { pin in finish { try await $0.setPin(pin) } }
    case .switching(let person):
      PinPad(title: "PIN for \(person.name)") { pin in
        finish { try await $0.switchOperator(to: person.email, pin: pin) }
      }
    }
  }

  private func finish(_ action: @escaping @MainActor (FieldpassAgent) async throws -> Void) {
    Task { if await model.perform(action) { pinPurpose = nil } }
  }
}
