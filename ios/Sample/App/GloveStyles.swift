import SwiftUI

/// About 12 mm, where Apple's least is 44 points.
private let targetHeight: CGFloat = 72

struct GloveButtonStyle: ButtonStyle {
  func makeBody(configuration: Configuration) -> some View {
    configuration.label
      .font(.title2.bold())
      .frame(maxWidth: .infinity, minHeight: targetHeight)
      .foregroundStyle(Color.white)
      .background(Color.indigo.opacity(configuration.isPressed ? 0.7 : 1), in: RoundedRectangle(cornerRadius: 12))
  }
}

/// A text field that takes a tap anywhere in its frame.
struct GloveField: View {
  let title: String
  @Binding var text: String
  @FocusState private var isFocused: Bool

  var body: some View {
    TextField(title, text: $text)
      .focused($isFocused)
      .textInputAutocapitalization(.never)
      .autocorrectionDisabled()
      .padding(.horizontal)
      .frame(minHeight: targetHeight)
      .background(RoundedRectangle(cornerRadius: 12).stroke(Color.primary, lineWidth: 2))
      .contentShape(Rectangle())
      .onTapGesture { isFocused = true }
  }
}
